//! Location maps: text files with lines of `KEY HOST:/PATH [HOST:/PATH...]`.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashlink::LruCache;
use parking_lot::Mutex;
use tracing::warn;

use crate::files::{self, Stamp};
use crate::location::{Listing, Location, Target};
use crate::{LocateError, words};

/// How long a map is trusted before it is checked for changes.
pub(crate) const TTL: Duration = Duration::from_secs(1);
/// File times are coarse, so a write soon after the one that was seen may leave the stamp as it is.
const SETTLING: Duration = Duration::from_secs(2);
const MAPS_MAX: usize = 64;
const LINES_MAX: usize = 200_000;
const RECORDS_PER_KEY_MAX: usize = 64;
const FAULTS_LOGGED_MAX: usize = 10;

type Shared = Arc<tokio::sync::Mutex<MapFile>>;

/// The maps in use, each parsed once for all its keys.
pub(crate) struct Maps(Mutex<LruCache<PathBuf, Shared>>);

impl Maps {
    pub(crate) fn new() -> Self {
        Self(Mutex::new(LruCache::new(MAPS_MAX)))
    }

    pub(crate) async fn look_up(&self, path: &Path, key: &str) -> Result<Listing, LocateError> {
        let mut file = self.file(path).lock_owned().await;
        let (path, key) = (path.to_owned(), key.to_owned());
        files::reading(move || {
            file.refresh(&path)?;
            file.map.listing(&path, &key)
        })
        .await
    }

    fn file(&self, path: &Path) -> Shared {
        let mut files = self.0.lock();
        let file = files.get(path).cloned().unwrap_or_default();
        files.insert(path.into(), file.clone());
        file
    }
}

#[derive(Default)]
struct MapFile {
    map: Map,
    /// The latest stamp, and when it was first seen.
    seen: Option<(Stamp, Instant)>,
    is_settled: bool,
}

impl MapFile {
    fn refresh(&mut self, path: &Path) -> Result<(), LocateError> {
        let stamp = Stamp::of(path);
        let since = self.seen.filter(|(seen, _)| Some(*seen) == stamp).map(|(_, since)| since);
        let is_settled = since.is_some_and(|since| since.elapsed() > SETTLING);
        if since.is_some() && self.is_settled == is_settled {
            return Ok(());
        }
        let map = Map::parse(&files::read_text(path)?)
            .map_err(|cause| LocateError::Unusable(format!("{path:?}: {cause}")))?;
        if map.faults != self.map.faults {
            map.faults.iter().for_each(|fault| warn!("location map {path:?}, {fault}"));
        }
        let seen = stamp.map(|stamp| (stamp, since.unwrap_or_else(Instant::now)));
        *self = Self { map, seen, is_settled };
        Ok(())
    }
}

#[derive(Default)]
struct Map {
    records: HashMap<String, Vec<Result<Target, String>>>,
    /// The first few bad lines, whichever keys they have.
    faults: Vec<String>,
}

impl Map {
    fn parse(text: &str) -> Result<Self, String> {
        let (mut map, mut lines) = (Self::default(), text.lines().zip(1..));
        if text.lines().count() > LINES_MAX {
            return Err(format!("it has more than {LINES_MAX} lines"));
        }
        while let Some((first, number)) = lines.next() {
            let mut line = first.trim().to_owned();
            while line.ends_with('\\') && !line.starts_with('#') {
                line.pop();
                line.push(' ');
                line.push_str(lines.next().map_or("", |(next, _)| next.trim()));
            }
            map.add(number, &line);
        }
        Ok(map)
    }

    fn add(&mut self, number: usize, line: &str) {
        // Joining two files leaves a byte-order mark in the middle.
        let mut words = words::split(line.trim_start_matches('\u{feff}'));
        let Some(key) = words.next() else { return };
        let targets = key.clone().map_err(String::from).and_then(|_| targets(words));
        let records = self.records.entry(key.unwrap_or_default()).or_default();
        match targets {
            Ok(targets) => records.extend(targets.into_iter().map(Ok)),
            Err(cause) => {
                let fault = format!("line {number}: {cause}");
                records.push(Err(fault.clone()));
                self.faults.push(fault);
            }
        }
        records.truncate(RECORDS_PER_KEY_MAX);
        self.faults.truncate(FAULTS_LOGGED_MAX);
    }

    fn listing(&self, path: &Path, key: &str) -> Result<Listing, LocateError> {
        let Some(records) = self.records.get(key) else {
            let hint = self.faults.first().map(|fault| format!(" ({fault})")).unwrap_or_default();
            return Err(LocateError::NotFound(format!("{path:?} has no key {key:?}{hint}")));
        };
        let records = records.iter().cloned().enumerate().map(|(index, record)| {
            Ok(Location::nth(index, record.map_err(|fault| format!("{path:?}, {fault}"))?))
        });
        Listing::new(records, TTL)
    }
}

/// A line is taken whole or not at all: in `h:/My Files`, the first word alone is another directory.
fn targets(
    words: impl Iterator<Item = Result<String, &'static str>>,
) -> Result<Vec<Target>, String> {
    let mut targets = Vec::new();
    for (word, position) in words.take(RECORDS_PER_KEY_MAX).zip(2..) {
        let word = word?;
        // Mount options, as in an autofs map. A referral cannot carry them.
        if word.starts_with('-') && targets.is_empty() && !word.contains(":/") {
            continue;
        }
        // The word is not repeated, in case the file is no map at all but something private.
        let colon = word.find(":/").ok_or_else(|| {
            format!("word {position} is not HOST:/PATH (put quotes around a path with spaces)")
        })?;
        let (hosts, path) = (&word[..colon], &word[colon + 1..]);
        if path.contains(":/") || path.ends_with([',', ';']) {
            return Err("put only spaces between locations".into());
        }
        for host in hosts.split(',').take(RECORDS_PER_KEY_MAX) {
            targets.push(Target::from_parts(host, path).map_err(|cause| cause.to_string())?);
        }
    }
    if targets.is_empty() {
        return Err("write KEY HOST:/PATH, with a space or a tab after the key".into());
    }
    Ok(targets)
}

/// Every key's locations, for `fuzz/`.
#[cfg(any(fuzzing, clippy))]
pub fn read_map(text: &str) -> Vec<Target> {
    let map = Map::parse(text).unwrap_or_default();
    let listings = map.records.keys().flat_map(|key| map.listing(Path::new("map"), key));
    listings.flat_map(|it| crate::location::targets(&it.locations)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn look_up(text: &str, key: &str) -> Result<Vec<String>, LocateError> {
        let listing = Map::parse(text).unwrap().listing("/m".as_ref(), key)?;
        Ok(listing.locations.iter().map(|location| location.target.to_string()).collect())
    }

    #[test]
    fn locations_keep_their_order_across_lists_and_lines() {
        let text =
            "# c \\\nk -ro B,a:/x \\\n\t[::1]:/y # c\n\nother c:/\n\u{feff}k d:\"/My Files\"";
        assert_eq!(look_up(text, "k").unwrap(), ["b:/x", "a:/x", "[::1]:/y", "d:/My Files"]);
    }

    #[test]
    fn a_bad_line_is_named_and_harms_only_its_key() {
        for bad in ["", "h", "h:/My Files", "h:/a, i:/b", "h:/a;i:/b", "h:/../a", "h:\"/a", "-h:/"]
        {
            let text = format!("before h:/1\n\nbad {bad}\nafter h:/2");
            let error = look_up(&text, "bad").unwrap_err();
            assert!(
                matches!(&error, LocateError::Unusable(why) if why.contains("line 3")),
                "{error}"
            );
            assert_eq!(look_up(&text, "before").unwrap(), ["h:/1"]);
            assert_eq!(look_up(&text, "after").unwrap(), ["h:/2"]);
        }
    }

    #[test]
    fn a_missing_key_points_to_a_line_that_may_be_meant() {
        let error = look_up("k=h:/a", "k").unwrap_err();
        assert!(matches!(&error, LocateError::NotFound(why) if why.contains("line 1")), "{error}");
    }
}
