//! RPC with TLS, against Python's `ssl`.

use integration::{Cell, Daemon, DaemonBuilder, Network, Scratch, package_file, run_in};

const REFUSED: &str = "13";

/// Makes `NAME.pem` and `NAME.key`, good for the first few addresses of the network.
fn issue(dir: &Scratch, name: &str, authority: &str, serial: u32) {
    let purpose = match name {
        "rpc" => "-addext extendedKeyUsage=1.3.6.1.5.5.7.3.33",
        "mail" => "-addext extendedKeyUsage=emailProtection",
        _ => "",
    };
    let new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
    run_in(dir, &format!(
        "[ -e {authority}.pem ] || {new} -subj /CN={authority} -keyout {authority}.key -out {authority}.pem 2>/dev/null
        {new} -subj /CN={name} -CA {authority}.pem -CAkey {authority}.key -set_serial {serial} {purpose} \
            -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:192.0.2.1,IP:192.0.2.2 \
            -keyout {name}.key -out {name}.pem 2>/dev/null"
    ));
}

fn with_tls(daemon: DaemonBuilder, dir: &Scratch) -> DaemonBuilder {
    let flags = [("cert", "server.pem"), ("key", "server.key"), ("client-ca", "ca.pem")];
    daemon.args(flags.map(|(flag, file)| format!("--tls-{flag}={}", dir.join(file).display())))
}

#[test]
fn rules_can_require_tls_or_a_certificate_also_when_forwarded_and_certificates_reload() {
    let dir = Scratch::new();
    for (name, authority) in [("server", "ca"), ("client", "ca"), ("stranger", "other")] {
        issue(&dir, name, authority, 1);
    }
    let cell = Cell::on(Network::new(), 2, |daemon| with_tls(daemon, &dir));
    for (name, on) in [("none", "a"), ("tls", "a"), ("mtls", "b")] {
        cell["a"].admin().run(&format!("create {name} --on {on} --at /{name}"));
        let rule = format!("{}(insecure,xprtsec={name})", Network::IPV4_SUBNET);
        cell["a"].admin().run(&format!("set {name} redirect=forward allow={rule}"));
    }
    let host = cell.network.host("client");
    let ask = |fileset: &str, files: &[&str]| {
        let mut command = host.command("/usr/bin/python3");
        command.arg(package_file("workloads/tls_client.py")).arg(cell["a"].host.ipv4().to_string());
        let output = command
            .arg(format!("/example/{fileset}"))
            .args(files.iter().map(|it| dir.join(it)))
            .output()
            .unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap().trim().to_owned()
    };
    let each = |files: &[&str]| ["none", "tls", "mtls"].map(|it| ask(it, files).replace(" 01", ""));
    assert_eq!(each(&[]), ["0", REFUSED, REFUSED]);
    assert_eq!(each(&["ca.pem"]), [REFUSED, "0", REFUSED]);
    assert_eq!(each(&["ca.pem", "client.pem", "client.key"]), [REFUSED, "0", "0"]);
    assert!(ask("tls", &["ca.pem", "stranger.pem", "stranger.key"]).contains("Error"));
    ["rpc", "mail"].iter().for_each(|name| issue(&dir, name, "ca", 1));
    assert_eq!(ask("mtls", &["ca.pem", "rpc.pem", "rpc.key"]), "0 01");
    assert!(ask("mtls", &["ca.pem", "mail.pem", "mail.key"]).contains("Error"));
    cell["a"].daemon.wait_for_log("the fileset has rules of its own, among which allow=");

    std::fs::write(dir.join("server.pem"), "half written").unwrap();
    assert_eq!(ask("tls", &["ca.pem"]), "0 01");
    cell["a"].daemon.wait_for_log("keeping the old TLS certificates");
    issue(&dir, "server", "ca", 2);
    assert_eq!(ask("tls", &["ca.pem"]), "0 02");
    cell["a"].admin().refused("doctor", "found 2 problems");
    assert!(
        String::from_utf8(cell["a"].admin().attempt("doctor").stdout)
            .unwrap()
            .contains("ends in 1 day")
    );
    run_in(
        &dir,
        "LD_PRELOAD='/usr/$LIB/faketime/libfaketime.so.1' FAKETIME=-9d \
            openssl req -x509 -key server.key -subj /CN=server -days 2 -out server.pem",
    );
    assert_eq!(ask("tls", &["ca.pem"]), "0 02");
    cell["a"].daemon.wait_for_log("it has expired");
}

#[test]
fn a_daemon_does_not_start_with_tls_that_cannot_work() {
    let dir = Scratch::new();
    ["server", "client"].iter().for_each(|name| issue(&dir, name, "ca", 1));
    let refusal = || with_tls(Daemon::on_loopback(), &dir).refused();
    run_in(&dir, "chmod 640 server.key");
    assert!(refusal().contains("chmod 600"));
    run_in(&dir, "mv client.key server.key");
    assert!(refusal().contains("does not suit the certificate"));
    assert!(Daemon::on_loopback().allow("::1(xprtsec=tls)").refused().contains("needs --tls-cert"));
}
