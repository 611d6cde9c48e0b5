//! Requests and replies of given sizes over TCP, with nothing done about them: the limit for any server.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::thread;

use super::lean::Exchange;

pub(super) struct Bare {
    stream: TcpStream,
    exchanges: Vec<Exchange>,
    buffer: Vec<u8>,
}

impl Bare {
    /// The other end has a thread, until this is dropped.
    pub(super) fn connect(exchanges: &[Exchange]) -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let client = Self::new(TcpStream::connect(listener.local_addr()?)?, exchanges)?;
        let mut server = Self::new(listener.accept()?.0, exchanges)?;
        thread::spawn(move || while server.answer().is_ok() {});
        Ok(client)
    }

    fn new(stream: TcpStream, exchanges: &[Exchange]) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        let buffer = vec![1; exchanges.iter().flatten().copied().max().unwrap_or(0)];
        Ok(Self { stream, exchanges: exchanges.into(), buffer })
    }

    pub(super) fn ask(&mut self) -> io::Result<()> {
        self.exchanges.iter().try_for_each(|&[request, reply]| {
            self.stream.write_all(&self.buffer[..request])?;
            self.stream.read_exact(&mut self.buffer[..reply])
        })
    }

    fn answer(&mut self) -> io::Result<()> {
        self.exchanges.iter().try_for_each(|&[request, reply]| {
            self.stream.read_exact(&mut self.buffer[..request])?;
            self.stream.write_all(&self.buffer[..reply])
        })
    }
}
