//! What each request in a race for names may answer, and what it changes.

use std::fmt;

use nfs4_proto::Status;

use super::NAMES;
use crate::history::Outcome;

/// An index into [`NAMES`].
pub(super) type Name = usize;
/// Stands for a filehandle.
pub(super) type Object = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Entry {
    is_dir: bool,
    /// `None` if a lost try has made it, and no client has seen its handle yet.
    object: Option<Object>,
}

type Entries = [Option<Entry>; NAMES.len()];

#[derive(Clone, Copy, Debug)]
pub(super) enum Request {
    /// A guarded OPEN that creates a file.
    CreateFile(Name),
    /// CREATE of a directory, which stays empty.
    CreateDirectory(Name),
    Open(Name),
    OpenHandle(Object),
    Lookup(Name),
    /// LOOKUP and READ in one COMPOUND.
    LookupAndRead(Name),
    Link(Object, Name),
    Rename(Name, Name),
    Remove(Name),
}

/// A success has the object that was found or made, if the request gives one.
pub(super) type Reply = Result<Option<Object>, Status>;

pub(super) struct Exchange {
    pub(super) request: Request,
    /// `None` if a fault has kept the client from learning it.
    pub(super) reply: Option<Reply>,
    pub(super) lost_tries: u32,
}

impl Request {
    /// Makes the change, and returns the reply. An object that is made, or that is found and has no
    /// known handle, is taken to be `shown`.
    fn run(self, entries: &mut Entries, shown: Option<Object>) -> Reply {
        match self {
            Self::CreateFile(name) => add(entries, name, Entry { is_dir: false, object: shown }),
            Self::CreateDirectory(name) => {
                add(entries, name, Entry { is_dir: true, object: shown })
            }
            Self::Open(name) | Self::LookupAndRead(name) | Self::Lookup(name) => {
                let entry = entries[name].as_mut().ok_or(Status::Noent)?;
                if entry.is_dir && !matches!(self, Self::Lookup(_)) {
                    return Err(Status::Isdir);
                }
                entry.object = entry.object.or(shown);
                Ok(entry.object)
            }
            // A file without a name may still be open somewhere.
            Self::OpenHandle(file) => Ok(Some(file)),
            Self::Link(file, name) if entries[name].is_none() && !has_name(entries, file) => {
                Err(Status::Stale)
            }
            Self::Link(file, name) => {
                add(entries, name, Entry { is_dir: false, object: Some(file) }).map(|_| None)
            }
            Self::Rename(from, to) => rename(entries, from, to),
            Self::Remove(name) => entries[name].take().map(|_| None).ok_or(Status::Noent),
        }
    }
}

fn has_name(entries: &Entries, object: Object) -> bool {
    entries.iter().flatten().any(|entry| entry.object == Some(object))
}

fn add(entries: &mut Entries, name: Name, entry: Entry) -> Reply {
    match entries[name] {
        Some(_) => Err(Status::Exist),
        None => Ok(entries[name].insert(entry).object),
    }
}

fn rename(entries: &mut Entries, from: Name, to: Name) -> Reply {
    let moved = entries[from].ok_or(Status::Noent)?;
    match entries[to] {
        Some(replaced) if replaced.is_dir != moved.is_dir => return Err(Status::Exist),
        // Two names of one file both stay.
        Some(replaced) if replaced == moved && moved.object.is_some() => {}
        _ => entries[to] = entries[from].take(),
    }
    Ok(None)
}

impl Outcome for Exchange {
    type State = Entries;

    fn after(&self, entries: &Entries) -> Option<Entries> {
        let mut after = *entries;
        let is_explained = match (self.request, self.reply) {
            (_, None) => true,
            (Request::OpenHandle(file) | Request::Link(file, _), Some(Err(Status::Stale))) => {
                !has_name(entries, file)
            }
            (request, Some(reply)) => request.run(&mut after, reply.ok().flatten()) == reply,
        };
        is_explained.then_some(after)
    }

    /// A request that finds an object is not, since it may be the first to show its handle.
    fn is_read_only(&self) -> bool {
        !matches!(self.reply, Some(Ok(_)))
    }

    fn lost_tries(&self) -> u32 {
        self.lost_tries
    }

    fn after_lost_try(&self, entries: &Entries) -> Entries {
        let mut after = *entries;
        self.request.run(&mut after, None).map_or(*entries, |_| after)
    }

    fn difference(&self, entries: &Entries) -> String {
        let describe = |(name, entry): (Name, &Option<Entry>)| match entry {
            None => format!("{name}: nothing"),
            Some(Entry { is_dir: true, object }) => format!("{name}: directory {object:?}"),
            Some(Entry { is_dir: false, object }) => format!("{name}: file {object:?}"),
        };
        Vec::from_iter(entries.iter().enumerate().map(describe)).join(", ")
    }
}

impl fmt::Display for Exchange {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.reply {
            Some(reply) => write!(out, "{:?} gave {reply:?}", self.request)?,
            None => write!(out, "{:?} gave no usable answer", self.request)?,
        }
        match self.lost_tries {
            0 => Ok(()),
            count => write!(out, ", {count} tries in doubt"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Request::{CreateFile, Link, Open, OpenHandle, Remove, Rename};
    use super::*;
    use crate::history::History;

    type Step = (Request, Reply);

    /// Whether `during` may follow each other while `slow` runs, with file 1 at name 0 and file 2 at 1.
    fn accepts((slow, lost_tries): (Step, u32), during: &[Step]) -> bool {
        let history = History::default();
        let record = |&(request, reply): &Step| {
            history.record("", || Exchange { request, reply: Some(reply), lost_tries: 0 }).is_ok()
        };
        assert!([(CreateFile(0), Ok(Some(1))), (CreateFile(1), Ok(Some(2)))].iter().all(record));
        let run = || {
            assert!(during.iter().all(record), "nothing is checked until the slow request ends");
            Exchange { request: slow.0, reply: Some(slow.1), lost_tries }
        };
        history.record("", run).is_ok()
    }

    #[test]
    fn a_replaced_name_shows_the_old_file_and_then_the_new() {
        let save = ((Rename(1, 0), Ok(None)), 0);
        assert!(accepts(save, &[(Open(0), Ok(Some(1))), (Open(0), Ok(Some(2)))]));
        assert!(!accepts(save, &[(Open(0), Ok(Some(2))), (Open(0), Ok(Some(1)))]));
        assert!(!accepts(save, &[(Open(0), Err(Status::Noent))]));
        assert!(!accepts(save, &[(Open(0), Err(Status::Stale))]));
    }

    #[test]
    fn a_rename_fails_only_if_its_source_is_missing() {
        let failed = ((Rename(1, 0), Err(Status::Noent)), 0);
        assert!(accepts(failed, &[(Remove(1), Ok(None))]));
        assert!(!accepts(failed, &[(Remove(0), Ok(None))]));
    }

    #[test]
    fn a_handle_is_stale_only_once_its_file_has_no_name() {
        let stale = ((OpenHandle(1), Err(Status::Stale)), 0);
        assert!(accepts(stale, &[(Remove(0), Ok(None))]));
        assert!(!accepts(stale, &[(Link(1, 2), Ok(None)), (Remove(0), Ok(None))]));
    }

    #[test]
    fn a_file_appears_unasked_only_after_a_lost_try() {
        let (refused, found) = ((CreateFile(2), Err(Status::Exist)), (Open(2), Ok(Some(3))));
        assert!(accepts((refused, 1), &[found, found]));
        assert!(!accepts((refused, 1), &[found, (Open(2), Ok(Some(4)))]));
        assert!(!accepts((refused, 0), &[found]));
    }
}
