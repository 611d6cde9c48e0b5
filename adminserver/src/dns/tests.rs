//! Queries as bytes, against zones of made-up entrances.

use std::collections::BTreeSet;
use std::net::IpAddr;

use hickory_server::net::xfer::Protocol;
use hickory_server::proto::op::{Edns, Message, OpCode, Query, ResponseCode};
use hickory_server::proto::rr::{Name, RecordType};
use locate::ZoneServer;
use names::Host;
use proptest::prelude::*;

use super::Domain;
use super::survey::Entrance;
use super::survey::State::{self, Closing, Open, Silent};
use super::zone::Zone;

const SERVICE: &str = "_nfs-domainroot._tcp.example.";

/// The servers are `s1`, `s2` and so on, at 192.0.2.1 and so on.
fn entrances(states: &[(State, u64)]) -> Vec<Entrance> {
    let entrance = |(number, &(state, requests_per_second)): (u8, _)| {
        let address = IpAddr::from([192, 0, 2, number]);
        let name = format!("s{number}").parse().unwrap();
        let server = ZoneServer { name, host: Host::Address(address), port: 2049 };
        Entrance { server, addresses: vec![address], state, requests_per_second }
    };
    (1..=u8::MAX).zip(states).map(entrance).collect()
}

fn zone(entrances: &[Entrance]) -> Zone {
    Zone::new(&"Example.".parse().unwrap(), 7, &[[192, 0, 2, 53].into()], entrances)
}

fn query(name: &str, kind: RecordType) -> Message {
    let mut message = Message::query();
    message.add_query(Query::query(Name::from_ascii(name).unwrap(), kind));
    message
}

fn respond(zone: &Zone, bytes: &[u8], turn: usize) -> Option<Vec<u8>> {
    super::answer::respond(zone, bytes, ([192, 0, 2, 99], 999).into(), Protocol::Udp, turn)
}

fn send(zone: &Zone, query: &Message, turn: usize) -> Message {
    Message::from_vec(&respond(zone, &query.to_vec().unwrap(), turn).unwrap()).unwrap()
}

fn answers(zone: &Zone, name: &str, kind: RecordType) -> String {
    let response = send(zone, &query(name, kind), 0);
    let data = BTreeSet::from_iter(response.answers.iter().map(|it| it.data.to_string()));
    Vec::from_iter(data).join(", ")
}

#[test]
fn the_domain_has_the_addresses_that_are_alive_and_light() {
    for (states, expected) in [
        (&[(Open, 0), (Open, 90), (Silent, 0)][..], "192.0.2.1, 192.0.2.2"),
        (&[(Open, 10), (Open, 5000), (Open, 900)], "192.0.2.1, 192.0.2.3"),
        (&[(Open, 50_000), (Open, 52_000)], "192.0.2.1, 192.0.2.2"),
        (&[(Closing, 0), (Open, u64::MAX), (Silent, 0)], "192.0.2.2"),
        (&[(Closing, 0), (Silent, 0)], "192.0.2.1"),
        (&[(Silent, 0), (Silent, 0)], "192.0.2.1, 192.0.2.2"),
    ] {
        let zone = zone(&entrances(states));
        assert_eq!(answers(&zone, "eXample.", RecordType::A), expected, "{states:?}");
    }
}

#[test]
fn a_busy_server_has_a_lower_priority_and_a_silent_one_keeps_only_its_name() {
    let mut all = entrances(&[(Open, 5000), (Open, 0), (Silent, 0), (Open, 0)]);
    all[3].server.host = "nfs4.example.org".parse().unwrap();
    let zone = zone(&all);
    assert_eq!(
        answers(&zone, SERVICE, RecordType::SRV),
        "0 1 2049 nfs4.example.org., 0 1 2049 s2.nfs.example., 1 1 2049 s1.nfs.example."
    );
    assert_eq!(send(&zone, &query(SERVICE, RecordType::SRV), 0).additionals.len(), 2);
    assert_eq!(answers(&zone, "s3.nfs.example.", RecordType::A), "192.0.2.3");
}

#[test]
fn a_large_cell_is_given_out_in_turns_that_fit_in_a_datagram() {
    let zone = zone(&entrances(&[(Open, 0); 40]));
    let first = |turn: usize| {
        send(&zone, &query("example.", RecordType::A), turn * 2).answers[0].data.to_string()
    };
    assert_eq!(BTreeSet::from_iter((0..400).map(first)).len(), 40);
    let services = send(&zone, &query(SERVICE, RecordType::SRV), 0);
    assert_eq!((services.answers.len(), services.metadata.truncation), (8, false));
}

#[test]
fn what_does_not_fit_is_marked_as_truncated() {
    let mut all = entrances(&[(Open, 0); 8]);
    for (index, it) in all.iter_mut().enumerate() {
        it.server.host = format!("{}.host{index}.test", "x".repeat(60)).parse().unwrap();
    }
    let (zone, mut query) = (zone(&all), query(SERVICE, RecordType::SRV));
    assert!(send(&zone, &query, 0).metadata.truncation);
    query.set_edns(Edns::new().set_max_payload(4096).clone());
    assert_eq!(send(&zone, &query, 0).answers.len(), 8);
}

#[test]
fn a_denial_tells_a_missing_name_from_a_missing_type_and_from_another_zone() {
    let zone = zone(&entrances(&[(Open, 0)]));
    for (name, kind, code) in [
        ("example.", RecordType::AAAA, ResponseCode::NoError),
        ("_tcp.example.", RecordType::ANY, ResponseCode::NoError),
        ("nfs.example.", RecordType::SRV, ResponseCode::NoError),
        ("s2.nfs.example.", RecordType::A, ResponseCode::NXDomain),
        ("*.example.", RecordType::A, ResponseCode::NXDomain),
        ("example.org.", RecordType::A, ResponseCode::Refused),
        (".", RecordType::NS, ResponseCode::Refused),
        ("example.", RecordType::AXFR, ResponseCode::Refused),
    ] {
        let Message { metadata, answers, authorities, .. } = send(&zone, &query(name, kind), 0);
        let is_ours = code != ResponseCode::Refused;
        assert_eq!((metadata.response_code, answers.len()), (code, 0), "{name} {kind}");
        assert_eq!((metadata.authoritative, authorities.len()), (is_ours, usize::from(is_ours)));
        assert!(!metadata.recursion_available);
    }
}

#[test]
fn only_plain_queries_are_served() {
    let (zone, plain) = (zone(&[]), query("example.", RecordType::SOA));
    let code = |change: &dyn Fn(&mut Message)| {
        let mut query = plain.clone();
        change(&mut query);
        u16::from(send(&zone, &query, 0).metadata.response_code)
    };
    assert_eq!(code(&|it| it.metadata.op_code = OpCode::Update), u16::from(ResponseCode::NotImp));
    assert_eq!(code(&|it| it.queries.clear()), u16::from(ResponseCode::FormErr));
    let newer = |it: &mut Message| _ = it.set_edns(Edns::new().set_version(1).clone());
    assert_eq!(code(&newer), u16::from(ResponseCode::BADVERS));
    assert_eq!(respond(&zone, &send(&zone, &plain, 0).to_vec().unwrap(), 0), None);
}

#[test]
fn the_longest_domain_has_room_for_the_longest_server() {
    let longest = format!("{0}.{0}._{0}", "x".repeat(59));
    assert!(format!("x{longest}").parse::<Domain>().is_err());
    let mut all = entrances(&[(Open, 0)]);
    all[0].server.name = "é".repeat(100).parse().unwrap();
    let zone = Zone::new(&longest.parse().unwrap(), 0, &[], &all);
    assert_eq!(answers(&zone, &format!("server.nfs.{longest}."), RecordType::A), "192.0.2.1");
}

proptest! {
    #[test]
    fn a_damaged_query_gets_a_small_answer_or_none(
        damage in prop::collection::vec((0..64_usize, any::<u8>()), 0..6),
        length in 0..100_usize,
    ) {
        let mut query = query(SERVICE, RecordType::SRV);
        query.set_edns(Edns::new());
        let mut bytes = query.to_vec().unwrap();
        bytes.resize(64, 0);
        damage.into_iter().for_each(|(at, byte)| bytes[at] = byte);
        bytes.truncate(length);
        let response = respond(&zone(&entrances(&[(Open, 0); 9])), &bytes, length);
        prop_assert!(response.is_none_or(|it| it.len() <= 1232));
    }
}
