//! As much of HTTP/1.1 as the daemon and ChromeDriver need: one request, and an answer of known length.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use crate::{Host, PATIENCE};

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    /// The lines before the body, in lower case.
    pub head: String,
    pub body: String,
}

impl Host {
    /// `headers` are whole lines. Unless one of them is `Host`, that is the address.
    #[track_caller]
    pub fn get(&self, server: SocketAddr, path: &str, headers: &[&str]) -> Response {
        self.request(server, &format!("GET {path}"), headers, "").expect("no answer in HTTP")
    }

    /// `what` is a method and a path.
    pub fn request(
        &self,
        server: SocketAddr,
        what: &str,
        headers: &[&str],
        body: &str,
    ) -> io::Result<Response> {
        let mut stream = self.enter(|| TcpStream::connect(server))?;
        stream.set_read_timeout(Some(PATIENCE))?;
        let mut head = format!("{what} HTTP/1.1\r\nContent-Length: {}\r\n", body.len());
        if !headers.iter().any(|line| line.starts_with("Host:")) {
            head += &format!("Host: {server}\r\n");
        }
        head.extend(headers.iter().flat_map(|&line| [line, "\r\n"]));
        stream.write_all(format!("{head}\r\n{body}").as_bytes())?;
        read(BufReader::new(stream))
    }
}

fn read(mut stream: BufReader<TcpStream>) -> io::Result<Response> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        if stream.read_line(&mut head)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    head.make_ascii_lowercase();
    let status = head.split(' ').nth(1).and_then(|it| it.parse().ok()).expect("no status");
    let length = head.lines().find_map(|line| line.strip_prefix("content-length:"));
    let mut body = String::new();
    let length = length.and_then(|it| it.trim().parse().ok()).expect("no length");
    stream.take(length).read_to_string(&mut body)?;
    Ok(Response { status, head, body })
}
