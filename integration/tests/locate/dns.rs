//! `dns://` references.

use std::thread;

use integration::{Dnsmasq, wait_until};
use locate::{LocateError, Locator, Settings};

use crate::rig::{Rig, assert_unavailable, settings};

const HOME: &str = "dns://home.example.test";
const AT_201: &str = "txt-record=home.example.test,NFSv4 192.0.2.201 /home 0 0";

#[test]
fn txt_records_are_ranked_and_their_hosts_resolved() {
    let rig = Rig::new(&[
        "txt-record=home.example.test,NFSv4,S1.example.test,/My Files/,1,0",
        "txt-record=home.example.test,NFSv4 elsewhere.test /c 2 0",
        "txt-record=home.example.test,NFSv4 192.0.2.202 /a 0 0",
        "txt-record=home.example.test,NFSv4 192.0.2.203 /../etc 0 0",
        "txt-record=home.example.test,v=spf1 -all",
        "srv-host=home.example.test,s1.example.test,2049",
        "host-record=s1.example.test,192.0.2.201,2001:db8::c9",
    ]);
    let targets = "192.0.2.202:/a 192.0.2.201:/My Files [2001:db8::c9]:/My Files elsewhere.test:/c";
    rig.holds_until_logged(HOME, targets, "/../etc");
}

#[test]
fn srv_records_imply_their_path_and_other_ports_are_left_out() {
    let rig = Rig::new(&[
        "srv-host=nfs.example.test,b.example.test,2049,2",
        "srv-host=nfs.example.test,a.example.test,2049,1",
        "srv-host=nfs.example.test,odd.example.test,2050,0",
        "srv-host=_nfs-domainroot._tcp.example.test,a.example.test,2049",
        "srv-host=odd.example.test,a.example.test,2050",
        "srv-host=none.example.test",
        "host-record=a.example.test,192.0.2.201",
        "host-record=b.example.test,192.0.2.202",
    ]);
    rig.holds_until_logged("dns://nfs.example.test", "192.0.2.201:/ 192.0.2.202:/", "port 2050");
    let root = rig.locate("dns://_nfs-domainroot._tcp.example.test");
    assert_eq!(root.unwrap(), "192.0.2.201:/.domainroot/example.test");
    assert!(matches!(rig.locate("dns://odd.example.test"), Err(LocateError::Unusable(_))));
    assert!(matches!(rig.locate("dns://none.example.test"), Err(LocateError::NotFound(_))));
}

#[test]
fn one_query_serves_many_callers_who_are_spread_by_weight() {
    let rig = Rig::new(&[
        "local-ttl=600",
        "txt-record=home.example.test,NFSv4 192.0.2.201 /heavy 0 3",
        "txt-record=home.example.test,NFSv4 192.0.2.202 /light 0 1",
    ]);
    let heavy_first = || (0..500).filter(|_| rig.locate(HOME).unwrap().ends_with("/light")).count();
    let count: usize = thread::scope(|scope| {
        let callers = [(); 8].map(|()| scope.spawn(heavy_first));
        callers.map(|caller| caller.join().unwrap()).iter().sum()
    });
    // Ten standard deviations either way.
    assert!((2720..3280).contains(&count), "{count} of 4000");
    // A busy machine may have the one query's datagram sent again.
    assert!((1..=3).contains(&rig.dns.queries("TXT", "home.example.test")));
}

#[test]
fn an_answer_too_large_for_a_datagram_yields_its_best_ten() {
    let record = |n| format!("txt-record=home.example.test,NFSv4 192.0.2.201 /{n} {n} 0");
    let records = Vec::from_iter((0..200).map(record));
    let rig = Rig::new(&Vec::from_iter(records.iter().map(String::as_str)));
    let best = Vec::from_iter((0..10).map(|n| format!("192.0.2.201:/{n}")));
    assert_eq!(rig.locate(HOME).unwrap(), best.join(" "));
}

#[test]
fn an_answer_outlives_the_name_server_but_not_its_record() {
    let mut rig = Rig::new(&[AT_201]);
    assert_eq!(rig.locate(HOME).unwrap(), "192.0.2.201:/home");
    rig.dns.stop();
    rig.holds_until_logged(HOME, "192.0.2.201:/home", "the last answer is kept");
    rig.dns.restart(&["txt-record=home.example.test,NFSv4 192.0.2.202 /moved 0 0"]);
    rig.wait_for(HOME, "192.0.2.202:/moved");
    rig.dns.restart(&[]);
    rig.wait_for_not_found(HOME);
}

#[test]
fn a_name_server_that_refuses_or_is_silent_has_not_said_no() {
    let rig = Rig::new(&[AT_201]);
    assert_unavailable(rig.locate("dns://home.example"), "Refused");
    rig.dns_host.port().unplug();
    assert_unavailable(rig.locate(HOME), "no answer within 2 seconds");
    wait_until("the failure is logged", || rig.locate(HOME).is_err() && rig.times_logged(HOME) > 0);
    assert!((0..1000).all(|_| rig.locate(HOME).is_err()));
    assert_eq!(rig.times_logged(HOME), 1);
    rig.dns_host.port().plug();
    rig.wait_for(HOME, "192.0.2.201:/home");
}

#[test]
fn a_silent_name_server_is_passed_over() {
    let mut rig = Rig::new(&[]);
    let second = Dnsmasq::start(&rig.network.host("second"), &[AT_201]);
    let name_servers = vec![rig.dns.address(), second.address()];
    let settings = Settings { name_servers, ..settings(&second) };
    rig.locator = Locator::with_settings(rig.runtime.handle().clone(), settings);
    rig.dns_host.port().unplug();
    assert_eq!(rig.locate(HOME).unwrap(), "192.0.2.201:/home");
}

/// Runs itself again, in a mount namespace where it can have its own resolv.conf.
#[test]
fn name_servers_come_from_resolv_conf_and_follow_it() {
    const INNER: &str = "TEST_NEXT_RESOLV_CONF";
    if let Ok(next) = std::env::var(INNER) {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let (locator, home) = (Locator::new(runtime.handle().clone()), HOME.parse().unwrap());
        assert_eq!(locator.locate(&home).unwrap()[0].to_string(), "192.0.2.201:/home");
        std::fs::write(std::env::var("TEST_RESOLV_CONF").unwrap(), next).unwrap();
        wait_until("the other name server is asked", || locator.locate(&home).is_err());
        return println!("followed");
    }
    let rig = Rig::new(&[AT_201]);
    let empty = Dnsmasq::start(&rig.network.host("empty"), &[]);
    let mut inner = rig.dns.client_command(&rig.host, std::env::current_exe().unwrap());
    inner.args(["--nocapture", "--exact", thread::current().name().unwrap()]);
    inner.env(INNER, empty.resolv_conf()).env("TEST_RESOLV_CONF", rig.dns.resolv_conf_file());
    assert!(integration::output_of(&mut inner).contains("followed"));
}
