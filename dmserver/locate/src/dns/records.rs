//! Reads SRV records, and the TXT records of the rNFS paper's appendix A.

use hickory_resolver::proto::rr::RData;
use names::Host;

use crate::Target;
use crate::location::{Location, Rank};

/// A longer text goes on in the record's next string (RFC 1035, section 3.3).
const STRING_BYTES_MAX: usize = 255;

pub(crate) struct Service {
    pub(crate) host: Host,
    pub(crate) port: u16,
    pub(crate) rank: Rank,
}

/// `None` for a record that names no server.
pub(super) fn service(record: &RData) -> Option<Result<Service, String>> {
    let RData::SRV(srv) = record else { return None };
    let rank = Rank { priority: srv.priority, weight: srv.weight };
    let service = srv.target.to_ascii().parse().map(|host| Service { host, port: srv.port, rank });
    (!srv.target.is_root()).then(|| service.map_err(|cause| cause.to_string()))
}

/// `None` for a record that is meant for someone else.
pub(super) fn text_location(record: &RData) -> Option<Result<Location, String>> {
    let RData::TXT(txt) = record else { return None };
    let strings = rejoin(&txt.txt_data);
    let keyword = strings.first()?.trim_ascii().split(u8::is_ascii_whitespace).next()?;
    keyword.eq_ignore_ascii_case(b"NFSv4").then(|| {
        let strings: Result<Vec<_>, _> = strings.iter().map(|it| str::from_utf8(it)).collect();
        location(&strings.map_err(|_| "a TXT record is not UTF-8")?)
    })
}

fn rejoin(pieces: &[Box<[u8]>]) -> Vec<Vec<u8>> {
    let strings = pieces.split_inclusive(|piece| piece.len() < STRING_BYTES_MAX);
    strings.map(<[_]>::concat).collect()
}

fn location(strings: &[&str]) -> Result<Location, String> {
    // Only a path that is a string of its own can be seen to contain a space.
    let fields = match strings {
        [_, _, path, _, _] if path.starts_with('/') => strings.to_vec(),
        _ => strings.iter().flat_map(|string| string.split_ascii_whitespace()).collect(),
    };
    let (host, path, priority, weight) = match fields[..] {
        [_, host, path] => (host, path, "0", "0"),
        [_, host, path, priority, weight] => (host, path, priority, weight),
        _ => return Err("a TXT record is not NFSv4 SERVER PATH PRIORITY WEIGHT".into()),
    };
    let target = Target::from_parts(host, path).map_err(|cause| cause.to_string())?;
    let number = |text: &str| {
        text.parse().map_err(|_| format!("{target} needs a priority and a weight from 0 to 65535"))
    };
    let rank = Rank { priority: number(priority)?, weight: number(weight)? };
    Ok(Location::new(target, rank))
}

/// For `fuzz/`.
#[cfg(any(fuzzing, clippy))]
pub fn read_txt<'a>(strings: impl Iterator<Item = &'a [u8]>) -> Option<Target> {
    let txt = hickory_resolver::proto::rr::rdata::TXT::try_new(strings).ok()?;
    Some(text_location(&RData::TXT(txt))?.ok()?.target)
}

#[cfg(test)]
mod tests {
    use hickory_resolver::proto::rr::rdata::TXT;

    use super::*;

    fn read(strings: &[&str]) -> Option<Result<String, String>> {
        let record = RData::TXT(TXT::try_new(strings.iter().map(|it| it.as_bytes())).unwrap());
        let show =
            |Location { target, rank, .. }| format!("{target} {} {}", rank.priority, rank.weight);
        Some(text_location(&record)?.map(show))
    }

    #[test]
    fn a_record_may_be_cut_into_strings_in_any_usual_way() {
        for strings in
            [&["NFSv4 S /p/ 1 2"][..], &["nfsv4", "s", "/p", "1", "2"], &["NFSv4 s", "/p 1 2"]]
        {
            assert_eq!(read(strings), Some(Ok("s:/p 1 2".into())));
        }
        assert_eq!(read(&["NFSv4", "s", "/a b", "1", "2"]), Some(Ok("s:/a b 1 2".into())));
        assert_eq!(read(&["NFSv4 s /p"]), Some(Ok("s:/p 0 0".into())));
        let path = "/directory".repeat(30);
        let long = format!("NFSv4 s {path} 1 2");
        assert_eq!(read(&[&long[..255], &long[255..]]), Some(Ok(format!("s:{path} 1 2"))));
    }

    #[test]
    fn foreign_records_are_ignored_and_bad_ones_refused() {
        for strings in [&[][..], &[""], &["v=spf1 -all"], &["NFSv41 s /p 0 0"]] {
            assert_eq!(read(strings), None);
        }
        for rest in ["", "s /p 0", "s /a b 0 0", "s,rw /p 0 0", "s /.. 0 0", "s /p 0 65536"] {
            assert!(read(&[&format!("NFSv4 {rest}")]).unwrap().is_err(), "{rest}");
        }
    }
}
