//! The LDAP operations that a look-up needs (RFC 4511), one at a time on one connection.
//!
//! `ldap3` supplies the encoding. Its own connection is not used, because that buffers a reply of any
//! size, recurses to any depth, and panics at a reply of the wrong shape.

use std::io;

use bytes::BytesMut;
use ldap3::LdapResult;
use ldap3::asn1::{ASNTag, Integer, PL, StructureTag, TagClass, Types, parse_tag, write};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

const MESSAGE_BYTES_MAX: usize = 256 << 10;
const NESTING_MAX: usize = 8;
const MESSAGES_PER_SEARCH_MAX: usize = 64;
/// Enough to see that a key is ambiguous.
const ENTRIES_MAX: u8 = 2;
const START_TLS: &str = "1.3.6.1.4.1.1466.20037";

// Operations, from appendix B.
const BIND: u64 = 0;
const BIND_DONE: u64 = 1;
const UNBIND: u64 = 2;
const SEARCH: u64 = 3;
const SEARCH_ENTRY: u64 = 4;
const SEARCH_DONE: u64 = 5;
const SEARCH_REFERENCE: u64 = 19;
const EXTENDED: u64 = 23;
const EXTENDED_DONE: u64 = 24;

// Result codes, from appendix A.
const SUCCESS: u32 = 0;
const SIZE_LIMIT_EXCEEDED: u32 = 4;
const NO_SUCH_OBJECT: u32 = 32;

pub(super) trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for S {}

pub(super) struct Session {
    stream: Box<dyn Stream>,
    last_id: i64,
}

/// An entry's name, and its values of the one attribute that was asked for.
pub(super) struct Entry {
    pub(super) dn: String,
    pub(super) values: Vec<Vec<u8>>,
}

impl Session {
    pub(super) fn new(stream: impl Stream + 'static) -> Self {
        Self { stream: Box::new(stream), last_id: 0 }
    }

    /// Returns the connection, on which the TLS handshake comes next.
    pub(super) async fn start_tls(mut self) -> io::Result<Box<dyn Stream>> {
        self.send(operation(EXTENDED, vec![simple(TagClass::Context, 0, START_TLS)])).await?;
        check("StartTLS", &self.receive().await?, EXTENDED_DONE, &[SUCCESS])?;
        Ok(self.stream)
    }

    pub(super) async fn bind(&mut self, dn: &str, password: &str) -> io::Result<()> {
        let (version, dn) = (universal(Types::Integer, [3]), universal(Types::OctetString, dn));
        self.send(operation(BIND, vec![version, dn, simple(TagClass::Context, 0, password)]))
            .await?;
        check("the bind", &self.receive().await?, BIND_DONE, &[SUCCESS])
    }

    /// Searches the subtree at `base`, or only the root DSE if `base` is empty.
    pub(super) async fn search(
        &mut self,
        base: &str,
        filter: &str,
        attribute: &str,
    ) -> io::Result<Vec<Entry>> {
        self.send(search_request(base, filter, attribute)?).await?;
        let mut entries = Vec::new();
        for _ in 0..MESSAGES_PER_SEARCH_MAX {
            let reply = self.receive().await?;
            match reply.id {
                SEARCH_ENTRY if entries.len() < ENTRIES_MAX.into() => {
                    entries.push(entry(&reply, attribute).ok_or_else(malformed)?);
                }
                // Following a reference would take the password to a server that no one named.
                SEARCH_ENTRY | SEARCH_REFERENCE => {}
                _ => {
                    let accepted = [SUCCESS, SIZE_LIMIT_EXCEEDED, NO_SUCH_OBJECT];
                    return check("the search", &reply, SEARCH_DONE, &accepted).map(|()| entries);
                }
            }
        }
        Err(io::Error::other("the search has too many results; narrow it with -b"))
    }

    /// A courtesy to the server's log. The answer is in hand, so a failure does not matter.
    pub(super) async fn close(mut self) {
        let _ = self.send(simple(TagClass::Application, UNBIND, [])).await;
        let _ = self.stream.shutdown().await;
    }

    async fn send(&mut self, request: StructureTag) -> io::Result<()> {
        self.last_id += 1;
        let id = Integer { inner: self.last_id, ..Default::default() }.into_structure();
        let mut bytes = BytesMut::new();
        write::encode_into(&mut bytes, sequence(vec![id, request]))?;
        self.stream.write_all(&bytes).await?;
        self.stream.flush().await
    }

    /// Reads exactly one message, so that nothing sent before StartTLS is taken to be inside it.
    async fn receive(&mut self) -> io::Result<StructureTag> {
        let mut bytes = vec![0; 2];
        self.stream.read_exact(&mut bytes).await?;
        bytes.resize(2 + length_bytes(bytes[1]), 0);
        self.stream.read_exact(&mut bytes[2..]).await?;
        let (start, end) = extent(&bytes).ok_or_else(malformed)?;
        bytes.resize(end, 0);
        self.stream.read_exact(&mut bytes[start..]).await?;
        decode(&bytes).ok_or_else(malformed)
    }
}

fn search_request(base: &str, filter: &str, attribute: &str) -> io::Result<StructureTag> {
    let filter = ldap3::parse_filter(filter).map_err(|()| io::Error::other("a bad filter"))?;
    let (scope, never_dereference, no_time_limit) = (if base.is_empty() { 0 } else { 2 }, 0, 0);
    let fields = vec![
        universal(Types::OctetString, base),
        universal(Types::Enumerated, [scope]),
        universal(Types::Enumerated, [never_dereference]),
        universal(Types::Integer, [ENTRIES_MAX]),
        universal(Types::Integer, [no_time_limit]),
        // Not `typesOnly`.
        universal(Types::Boolean, [0]),
        filter.into_structure(),
        sequence(vec![universal(Types::OctetString, attribute)]),
    ];
    Ok(operation(SEARCH, fields))
}

fn simple(class: TagClass, id: u64, value: impl Into<Vec<u8>>) -> StructureTag {
    StructureTag { class, id, payload: PL::P(value.into()) }
}

fn universal(kind: Types, value: impl Into<Vec<u8>>) -> StructureTag {
    simple(TagClass::Universal, kind as u64, value)
}

fn sequence(parts: Vec<StructureTag>) -> StructureTag {
    StructureTag { class: TagClass::Universal, id: Types::Sequence as u64, payload: PL::C(parts) }
}

fn operation(id: u64, parts: Vec<StructureTag>) -> StructureTag {
    StructureTag { class: TagClass::Application, id, payload: PL::C(parts) }
}

/// How many more bytes a BER length has after its first.
fn length_bytes(first: u8) -> usize {
    first.saturating_sub(0x80).into()
}

/// Where the content of the element at the start of `bytes` begins and ends, if it is small enough.
fn extent(bytes: &[u8]) -> Option<(usize, usize)> {
    let first = *bytes.get(1)?;
    let start = 2 + length_bytes(first);
    let digits = if first < 0x80 { &bytes[1..2] } else { bytes.get(2..start)? };
    let length = digits.iter().try_fold(0, |length, &digit| {
        Some(length << 8 | usize::from(digit)).filter(|&length| length <= MESSAGE_BYTES_MAX)
    })?;
    Some((start, start + length))
}

fn check_nesting(mut bytes: &[u8], levels_left: usize) -> Option<()> {
    const CONSTRUCTED: u8 = 0x20;
    while let Some(tag) = bytes.first() {
        let (start, end) = extent(bytes)?;
        let content = bytes.get(start..end)?;
        if tag & CONSTRUCTED != 0 {
            check_nesting(content, levels_left.checked_sub(1)?)?;
        }
        bytes = &bytes[end..];
    }
    Some(())
}

/// The operation in a message. Only one request is ever outstanding, so the id tells nothing.
fn decode(message: &[u8]) -> Option<StructureTag> {
    check_nesting(message, NESTING_MAX)?;
    let (_, envelope) = parse_tag(message).ok()?;
    envelope.expect_constructed()?.into_iter().nth(1)?.match_class(TagClass::Application)
}

fn parts(tag: &StructureTag) -> Option<&[StructureTag]> {
    if let PL::C(parts) = &tag.payload { Some(parts) } else { None }
}

fn value(tag: &StructureTag) -> Option<&[u8]> {
    if let PL::P(value) = &tag.payload { Some(value) } else { None }
}

/// A server's own words, made fit for a line of the log.
fn printable(tag: &StructureTag) -> Option<String> {
    let text = String::from_utf8_lossy(value(tag)?);
    Some(text.chars().filter(|c| !c.is_control()).take(200).collect())
}

fn entry(reply: &StructureTag, attribute: &str) -> Option<Entry> {
    let [dn, attributes] = parts(reply)? else { return None };
    let mut values = Vec::new();
    for pair in parts(attributes)? {
        let [name, set] = parts(pair)? else { return None };
        if value(name)?.eq_ignore_ascii_case(attribute.as_bytes()) {
            values.extend(parts(set)?.iter().filter_map(value).map(Vec::from));
        }
    }
    Some(Entry { dn: printable(dn)?, values })
}

fn result(reply: &StructureTag) -> Option<LdapResult> {
    let [code, matched, text, ..] = parts(reply)? else { return None };
    let &[code] = value(code)? else { return None };
    let (matched, text) = (printable(matched)?, printable(text)?);
    Some(LdapResult { rc: code.into(), matched, text, refs: Vec::new(), ctrls: Vec::new() })
}

fn check(what: &str, reply: &StructureTag, expected: u64, accepted: &[u32]) -> io::Result<()> {
    let result = result(reply).ok_or_else(malformed)?;
    if reply.id != expected || !accepted.contains(&result.rc) {
        return Err(io::Error::other(format!("{what} was refused: {result}")));
    }
    Ok(())
}

fn malformed() -> io::Error {
    let limit_kib = MESSAGE_BYTES_MAX >> 10;
    io::Error::other(format!("its reply is not LDAP, or is larger than {limit_kib} KiB"))
}

/// The values of attribute `a` in what a server sends after a search, for `fuzz/`.
#[cfg(any(fuzzing, clippy))]
pub fn read_search(replies: &[u8]) -> Option<Vec<Vec<u8>>> {
    let stream = tokio::io::join(io::Cursor::new(replies.to_vec()), tokio::io::sink());
    let mut session = Session::new(stream);
    let entries = futures_util::FutureExt::now_or_never(session.search("", "(a=*)", "a"))?.ok()?;
    Some(entries.into_iter().flat_map(|entry| entry.values).collect())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// An entry `e` with `a: v`, and then success.
    const REPLY: &[u8] =
        b"\x30\x14\x02\x01\x01\x64\x0f\x04\x01e\x30\x0a\x30\x08\x04\x01a\x31\x03\x04\x01v\
                           \x30\x0c\x02\x01\x01\x65\x07\x0a\x01\x00\x04\x00\x04\x00";

    fn search(reply: &[u8]) -> io::Result<Vec<Entry>> {
        let stream = tokio::io::join(io::Cursor::new(reply.to_vec()), tokio::io::sink());
        let runtime = tokio::runtime::Builder::new_current_thread().build()?;
        runtime.block_on(Session::new(stream).search("dc=x", "(cn=k)", "A"))
    }

    #[test]
    fn only_a_complete_reply_is_an_answer() {
        assert_eq!(search(REPLY).unwrap()[0].values, [b"v"]);
        for length in 0..REPLY.len() {
            assert!(search(&REPLY[..length]).is_err(), "{length}");
        }
    }

    #[test]
    fn empty_huge_deep_and_endless_replies_are_errors() {
        let header = |level: u32| [&[0x30, 0x84], &(6 * level).to_be_bytes()[..]].concat();
        let deep = Vec::from_iter((0..40_000).rev().flat_map(header));
        for reply in [b"\x30\x00", &b"\x30\x84\xff\xff\xff\xff"[..], &deep] {
            assert_eq!(search(reply).err().unwrap().to_string(), malformed().to_string());
        }
        let endless = REPLY[..22].repeat(1000);
        assert!(search(&endless).err().unwrap().to_string().contains("too many"));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_damaged_reply_never_panics_or_grows(index in 0..REPLY.len(), byte: u8) {
            let mut reply = REPLY.to_vec();
            reply[index] = byte;
            prop_assert!(search(&reply).map_or(0, |entries| entries.len()) <= 1);
        }
    }
}
