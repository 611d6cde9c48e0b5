//! From the bytes of a query to those of its response.

use std::net::SocketAddr;

use hickory_server::net::xfer::Protocol;
use hickory_server::proto::op::{
    Edns, Header, Message, MessageType, Metadata, OpCode, Query, ResponseCode,
};
use hickory_server::proto::rr::{DNSClass, Name, RData, Record, RecordType};
use hickory_server::proto::serialize::binary::{BinDecodable, BinEncoder};
use hickory_server::server::Request;
use hickory_server::zone_handler::MessageResponseBuilder;

use super::zone::Zone;

const RECORDS_MAX: usize = 8;
/// It fits in the smallest packet that IPv6 allows.
const DATAGRAM_BYTES_MAX: u16 = 1232;

#[derive(Default)]
struct Sections {
    answers: Vec<Record>,
    authorities: Vec<Record>,
    additionals: Vec<Record>,
}

/// `None` for what must not be answered. Each `turn` begins with another of the records.
pub(super) fn respond(
    zone: &Zone,
    bytes: &[u8],
    from: SocketAddr,
    protocol: Protocol,
    turn: usize,
) -> Option<Vec<u8>> {
    // Two servers that answered responses would never stop.
    let header =
        Header::from_bytes(bytes).ok().filter(|it| it.message_type == MessageType::Query)?;
    let mut metadata = Metadata::response_from_request(&header.metadata);
    let request = match parse(&header, bytes, from, protocol) {
        Ok(request) => request,
        Err(code) => return Message::error_msg(header.id, header.op_code, code).to_vec().ok(),
    };
    let (code, sections) = match request.version() {
        0 => look_up(zone, request.queries.queries().first()?.original(), turn),
        _ => (ResponseCode::BADVERS, Sections::default()),
    };
    metadata.response_code = code;
    metadata.authoritative = matches!(code, ResponseCode::NoError | ResponseCode::NXDomain);
    let limit = match protocol {
        Protocol::Udp => request.max_payload().min(DATAGRAM_BYTES_MAX),
        _ => u16::MAX,
    };
    let encode = |additionals| encode(&request, metadata, &sections, additionals, limit);
    // What is only additional is no reason to send the client to TCP (RFC 2181, section 9).
    let whole = encode(&sections.additionals).filter(|(_, is_truncated)| !is_truncated);
    whole.or_else(|| encode(&[])).map(|(bytes, _)| bytes)
}

fn parse(
    Header { metadata, counts }: &Header,
    bytes: &[u8],
    from: SocketAddr,
    protocol: Protocol,
) -> Result<Request, ResponseCode> {
    if metadata.op_code != OpCode::Query {
        return Err(ResponseCode::NotImp);
    }
    // An IXFR has an SOA, and any query may have an OPT and a TSIG. No more is ever decoded.
    if counts.queries != 1 || counts.answers > 0 || counts.authorities > 1 || counts.additionals > 2
    {
        return Err(ResponseCode::FormErr);
    }
    Request::from_bytes(bytes.to_vec(), from, protocol).map_err(|_| ResponseCode::FormErr)
}

fn look_up(zone: &Zone, query: &Query, turn: usize) -> (ResponseCode, Sections) {
    let is_transfer = matches!(query.query_type, RecordType::AXFR | RecordType::IXFR);
    if !zone.origin.zone_of(&query.name) || query.query_class != DNSClass::IN || is_transfer {
        return (ResponseCode::Refused, Sections::default());
    }
    let records = zone.records(&query.name);
    let kind = match (query.query_type, records) {
        // One set will do (RFC 8482).
        (RecordType::ANY, Some([.., last])) => last.record_type(),
        (kind, _) => kind,
    };
    let answers = choose(zone, &query.name, kind, turn);
    let targets = answers.iter().filter_map(|record| match &record.data {
        RData::SRV(service) => Some(&service.target),
        RData::NS(server) => Some(&server.0),
        _ => None,
    });
    let addresses = |name| [RecordType::A, RecordType::AAAA].map(|it| choose(zone, name, it, turn));
    let additionals = targets.flat_map(addresses).flatten().collect();
    // The SOA says for how long a denial holds (RFC 2308).
    let soa = answers.is_empty().then(|| choose(zone, &zone.origin, RecordType::SOA, 0));
    let code = if records.is_some() { ResponseCode::NoError } else { ResponseCode::NXDomain };
    (code, Sections { answers, authorities: soa.unwrap_or_default(), additionals })
}

fn choose(zone: &Zone, name: &Name, kind: RecordType, turn: usize) -> Vec<Record> {
    let all = zone.records(name).unwrap_or_default();
    let mut records = Vec::from_iter(all.iter().filter(|it| it.record_type() == kind));
    // Clients ask for A and AAAA in pairs, so a plain count would skip every other record.
    let start = (turn as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40;
    let start = start as usize % records.len().max(1);
    records.rotate_left(start);
    records.sort_by_key(|it| if let RData::SRV(service) = &it.data { service.priority } else { 0 });
    records.into_iter().take(RECORDS_MAX).cloned().collect()
}

/// The response, and whether it is truncated.
fn encode(
    request: &Request,
    metadata: Metadata,
    Sections { answers, authorities, .. }: &Sections,
    additionals: &[Record],
    limit_bytes: u16,
) -> Option<(Vec<u8>, bool)> {
    let mut edns = Edns::new();
    edns.set_max_payload(DATAGRAM_BYTES_MAX);
    let response =
        MessageResponseBuilder::new(&request.queries, request.edns.as_ref().and(Some(&edns)))
            .build(metadata, answers, authorities, [], additionals);
    let mut bytes = Vec::new();
    let mut encoder = BinEncoder::new(&mut bytes);
    encoder.set_max_size(limit_bytes);
    let is_truncated = response.destructive_emit(&mut encoder).ok()?.truncation;
    Some((bytes, is_truncated))
}
