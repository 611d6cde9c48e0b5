//! `glamourd demo`. No guest can reach another machine's loopback, so the wire client stands in for its mount.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;

use integration::wire::Client;
use integration::{Network, Process, Scratch, Signal, binary, output_of, run_in, wait_until};

use crate::{get, listing};

#[test]
fn what_it_suggests_works_and_it_leaves_nothing_behind() {
    let (network, dir) = (Network::new(), Scratch::new());
    let (host, (output, input)) = (network.host("laptop"), std::io::pipe().unwrap());
    fs::copy(binary("glamourd"), dir.join("glamourd")).unwrap();
    run_in(&dir, "install -d -o 1000 tmp");
    let start = || {
        let mut command = host.command("setpriv");
        command.args(["--reuid=1000", "--regid=1000", "--clear-groups"]).arg(dir.join("glamourd"));
        command.arg("demo").env("TMPDIR", dir.join("tmp"));
        command
    };
    let mut demo = Process::spawn(start().stdout(input));
    let lines =
        BufReader::new(output).lines().map(Result::unwrap).take_while(|it| !it.contains("Ctrl-C"));
    let is_for_the_shell = |line: &String| line.starts_with("    ") && !line.contains("/mnt");
    let advice = Vec::from_iter(lines.filter(is_for_the_shell)).join("\n");
    let second = start().output().unwrap();
    assert!(String::from_utf8(second.stderr).unwrap().contains("the port is in use"));

    let connect = |last: u8| {
        let mut client =
            host.enter(|| Client::connect_reserved(SocketAddr::from(([127, 0, 0, last], 2049)), 1));
        client.establish().map(|()| client).unwrap()
    };
    let mut client = connect(12);
    assert_eq!(listing(&mut client, "/demo"), "home notes published scratch shared");
    let [published, home] =
        ["published", "home"].map(|it| client.lookup_path(format!("/demo/{it}")).unwrap());
    assert!(get(&mut client, &published, "welcome.txt").unwrap().starts_with(b"This file"));
    client.mkdir(&home, "me").unwrap();
    let path = format!("{}:/usr/bin:/bin", binary("glamour-admin").parent().unwrap().display());
    let said = output_of(host.command("sh").args(["-ec", &advice]).env("PATH", path));
    assert!(said.contains("cell demo: ") && said.contains("home.me"), "{said}");
    let mut client = connect(11);
    let shared = client.lookup_path("/demo/shared").unwrap();
    wait_until("it goes on without c", || client.mkdir(&shared, "new").is_ok());

    demo.signal(Signal::INT);
    assert!(demo.wait().success());
    assert_eq!(run_in(&dir, "ls tmp"), "");
    assert_eq!(output_of(host.command("ss").arg("-Hlt")).trim(), "");
}
