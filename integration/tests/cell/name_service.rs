//! `manage_gids` while the system's name service is down. The service is glibc's own Hesiod module
//! with a real name server, which needs no further package.

use std::cell::RefCell;

use integration::wire::{Client, OpenFile};
use integration::{Cell, Dnsmasq, Network, Scratch, run_in, wait_until};
use nfs4_proto::Status;

const ANN: u32 = 1500;
const BOB: u32 = 1501;
/// It is in `/etc/passwd`, and only its groups are in the directory.
const LOCAL: u32 = 1502;
const STRANGER: u32 = 1503;

const RECORDS: [&str; 5] = [
    "txt-record=1500.uid.ns.example.test,ann:x:1500:1500::/:/bin/sh",
    "txt-record=1501.uid.ns.example.test,bob:x:1501:1501::/:/bin/sh",
    "txt-record=ann.grplist.ns.example.test,2000",
    "txt-record=bob.grplist.ns.example.test,2000",
    "txt-record=local.grplist.ns.example.test,2000",
];

type Outcomes = [Result<(), Status>; 2];
const MEMBER: Outcomes = [Ok(()), Err(Status::Access)];
const OUTSIDER: Outcomes = [Err(Status::Access), Ok(())];
const WAITING: Outcomes = [Err(Status::Delay), Err(Status::Delay)];

struct Site {
    /// One for all users, since the server limits how many clients a host may have.
    client: RefCell<Client>,
    cell: Cell,
    dns: Dnsmasq,
    /// One that only the group 2000 may read, and one that only it may not.
    files: [OpenFile; 2],
    _etc: Scratch,
}

impl Site {
    /// The failing source comes first, so the C library reports only the next one's "not found".
    fn new() -> Self {
        let (network, etc) = (Network::new(), Scratch::new());
        let dns = Dnsmasq::start(&network.host("dns"), &RECORDS);
        run_in(
            &etc,
            r"printf '%s: hesiod missing files systemd\n' passwd group >nsswitch.conf
              printf 'lhs=.ns\nrhs=.example.test\nclasses=IN\n' >hesiod.conf
              echo local:x:1502:1502::/:/bin/sh >passwd",
        );
        let cell = Cell::on(network, 1, |daemon| {
            daemon
                .resolving_with(&dns)
                .under(["env", &format!("HESIOD_CONFIG={}", etc.join("hesiod.conf").display())])
                .seeing(etc.join("nsswitch.conf"), "/etc/nsswitch.conf")
                .seeing(etc.join("passwd"), "/etc/passwd")
        });
        let server = &cell["a"];
        run_in(server.dir("data"), "touch in out; chgrp 2000 in out; chmod 640 in; chmod 604 out");
        server.promote("data", "/data");
        let files = ["in", "out"].map(|name| {
            let path = format!("/example/data/{name}");
            OpenFile::anonymous(server.wire_client().lookup_path(path).unwrap())
        });
        server.admin().run(&format!("set data allow={}(manage_gids)", Network::IPV4_SUBNET));
        Self { client: server.wire_client().into(), cell, dns, files, _etc: etc }
    }

    fn reads(&self, uid: u32) -> Outcomes {
        let mut client = self.client.borrow_mut();
        client.set_user(uid, uid, &[]);
        self.files.each_ref().map(|file| client.read(file, 0, 1).map(drop))
    }
}

#[test]
fn a_user_whose_groups_cannot_be_looked_up_waits_until_they_can() {
    let mut site = Site::new();
    assert_eq!(site.reads(ANN), MEMBER);
    site.dns.stop();
    assert_eq!([BOB, LOCAL, STRANGER].map(|uid| site.reads(uid)), [WAITING; 3]);
    site.cell["a"].daemon.wait_for_log(r#"the source "hesiod" does not answer"#);
    site.dns.restart(&RECORDS);
    for (uid, expected) in [(BOB, MEMBER), (LOCAL, MEMBER), (STRANGER, OUTSIDER)] {
        wait_until("the user is looked up again", || !site.reads(uid).contains(&WAITING[0]));
        assert_eq!(site.reads(uid), expected, "{uid}");
    }
}

#[cfg(feature = "full")]
#[test]
fn the_last_answer_outlasts_its_minute_while_the_name_service_is_down() {
    let mut site = Site::new();
    let everyone = |site: &Site| [ANN, LOCAL, STRANGER].map(|uid| site.reads(uid));
    assert_eq!(everyone(&site), [MEMBER, MEMBER, OUTSIDER]);
    site.dns.stop();
    wait_until("an answer has expired", || {
        assert_eq!(everyone(&site), [MEMBER, MEMBER, OUTSIDER]);
        site.cell["a"].daemon.log().matches("does not answer").count() >= 3
    });
}
