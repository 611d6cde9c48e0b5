//! `--dns`, as `dig` sees it.

use integration::wire::COMPOUND;
use integration::{Cell, Daemon, Host, Network, Scratch, output_of, wait_until};
use nfs4_proto::PROC_NULL;
use onc_rpc::Procedure;
use xdr_codec::Encoder;

const SERVICE: &str = "SRV _nfs-domainroot._tcp.files.example";

/// Of the three servers only `a` answers queries. A network numbers its hosts from 1.
fn cell_with_responder() -> (Cell, Host) {
    let mut cell = Cell::new(0);
    cell.grow(|daemon| daemon.args(["--dns", "192.0.2.1", "--dns-domain", "files.example"]));
    (0..2).for_each(|_| cell.grow(|daemon| daemon));
    let desk = cell.network.host("desk");
    (cell, desk)
}

fn dig(from: &Host, query: &str) -> String {
    output_of(from.command("dig").args(["-r", "@192.0.2.1", "+timeout=30"]).args(query.split(' ')))
}

#[track_caller]
fn wait_for_answers(from: &Host, query: &str, expected: &[&str]) {
    wait_until(&format!("{query} gives {expected:?}"), || {
        let output = dig(from, &format!("+short {query}"));
        let mut answers = Vec::from_iter(output.lines());
        answers.sort();
        answers == expected
    });
}

#[test]
fn a_dead_server_leaves_the_answers_also_without_a_quorum_and_returns() {
    let (mut cell, desk) = cell_with_responder();
    let all = ["192.0.2.1", "192.0.2.2", "192.0.2.3"];
    wait_for_answers(&desk, "files.example", &all);
    wait_for_answers(&desk, "+tcp +noedns FILES.example", &all);
    for record in cell["a"].admin().run("dns-records files.example").lines() {
        let fields = Vec::from_iter(record.splitn(5, ' '));
        let query = format!("+short {} {}", fields[3], fields[0]);
        wait_until(record, || dig(&desk, &query).contains(fields[4]));
    }
    let answer = dig(&desk, "files.example");
    assert!(answer.contains("flags: qr aa rd;") && answer.contains("\t5\tIN\tA\t"), "{answer}");
    assert!(dig(&desk, "nothing.files.example").contains("status: NXDOMAIN"));
    assert!(dig(&desk, "other.example").contains("status: REFUSED"));

    cell["c"].daemon.kill();
    wait_for_answers(&desk, "files.example", &all[..2]);
    cell["b"].daemon.kill();
    wait_for_answers(&desk, SERVICE, &["0 1 2049 a.nfs.files.example."]);
    cell["c"].daemon.start();
    wait_for_answers(&desk, "files.example", &[all[0], all[2]]);
}

#[test]
fn a_busy_server_is_left_out_and_service_addresses_replace_all_others() {
    let (cell, desk) = cell_with_responder();
    let mut client = cell["b"].wire_client();
    let null = Procedure { number: PROC_NULL, ..COMPOUND };
    wait_until("b is left out", || {
        // Many at once, so that the rate does not depend on how soon each process is scheduled.
        for _ in 0..10 {
            (0..200).for_each(|_| _ = client.rpc.send(null, Encoder::new()).unwrap());
            (0..200).for_each(|_| _ = client.rpc.receive().unwrap());
        }
        let answers = dig(&desk, "+short files.example");
        answers.lines().count() == 2 && !answers.contains("192.0.2.2")
    });
    cell["a"].admin().run(&format!("address add {}/24 --on c", Network::SPARE_IPV4));
    wait_for_answers(&desk, "files.example", &[Network::SPARE_IPV4]);
    wait_for_answers(&desk, SERVICE, &["0 1 2049 c.nfs.files.example."]);
    wait_for_answers(&desk, "c.nfs.files.example", &[Network::SPARE_IPV4]);
}

#[test]
fn the_domain_is_the_cells_name_and_an_advertised_name_is_resolved() {
    let (network, scratch) = (Network::new(), Scratch::new());
    let host = network.host("a");
    std::fs::write(scratch.join("hosts"), "192.0.2.77 nfs1.test\n").unwrap();
    let daemon = |cell| Daemon::on(&host).args(["--cell", cell, "--dns", "192.0.2.1"]);
    assert!(daemon("My Cell").refused().ends_with("is not a domain name; give --dns-domain"));
    let daemon = daemon("lab").args(["--advertise", "nfs1.test"]);
    let _daemon = daemon.seeing(scratch.join("hosts"), "/etc/hosts").start();
    wait_for_answers(&host, "lab", &["192.0.2.77"]);
    wait_for_answers(&host, "SRV _nfs-domainroot._tcp.lab", &["0 1 2049 nfs1.test."]);
}
