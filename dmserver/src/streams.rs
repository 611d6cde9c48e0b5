//! `dump` and `load` in progress. A thread reads or writes the archive, and calls move it a piece at a time.

use std::collections::{HashMap, HashSet};
use std::io::{self, BufWriter, Read, Write};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender, TrySendError};
use std::thread;
use std::time::{Duration, Instant};

use celldb::snapshots_dir;
use fileset::archive::{self, ArchiveError, Summary};
use fileset::{FilesetId, ObjectSpace, Store};
use parking_lot::Mutex;
use peer::{Blob, Message};
use serde::{Deserialize, Serialize};

use crate::{Member, Node, Watched};

const STREAMS: usize = 16;
pub const PIECE_BYTES: usize = 1 << 20;
const PIECES_AHEAD: usize = 2;
/// How long a call waits before it answers [`Progress::Waiting`].
const PATIENCE: Duration = Duration::from_secs(2);
const ABANDONED_AFTER: Duration = Duration::from_secs(3600);
/// When all places are taken.
const EXPENDABLE_AFTER: Duration = Duration::from_secs(10);

/// Random, and told only to whoever opened the stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct StreamId(#[serde(with = "hex")] [u8; 16]);

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OpenStream {
    Dump { fileset: FilesetId, snapshot: Option<FilesetId> },
    Load { fileset: FilesetId },
}

impl Message for OpenStream {
    const PROCEDURE: u32 = 4;
    type Reply = StreamId;
}

/// With a piece, gives it to a load. Without, takes one from a dump, or ends a load's input.
#[derive(Clone, Serialize, Deserialize)]
pub struct Advance {
    pub stream: StreamId,
    pub piece: Option<Blob>,
}

impl Message for Advance {
    const PROCEDURE: u32 = 5;
    type Reply = Progress;
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Progress {
    Piece(Blob),
    Taken,
    /// Make the same call again.
    Waiting,
    Ended(Summary),
}

enum Pipe {
    FromDump(Receiver<Vec<u8>>),
    ToLoad(SyncSender<Vec<u8>>),
    Closed,
}

struct Stream {
    pipe: Mutex<Pipe>,
    result: Arc<Watched<Option<Result<Summary, String>>>>,
}

#[derive(Default)]
pub(crate) struct Streams(Mutex<HashMap<StreamId, (Arc<Stream>, Instant)>>);

impl Streams {
    /// Dropping a stream's pipe ends its thread.
    pub(crate) fn forget_abandoned(&self) {
        self.0.lock().retain(|_, (_, used)| used.elapsed() < ABANDONED_AFTER);
    }

    fn add(
        &self,
        pipe: Pipe,
        work: impl FnOnce() -> Result<Summary, ArchiveError> + Send + 'static,
    ) -> Result<StreamId, String> {
        let mut streams = self.0.lock();
        if streams.len() >= STREAMS {
            let idlest = streams
                .iter()
                .min_by_key(|(_, (_, used))| *used)
                .filter(|(_, (_, used))| used.elapsed() > EXPENDABLE_AFTER);
            let id = *idlest
                .ok_or(format!(
                    "{STREAMS} dumps and loads are running on that server; wait for one to end"
                ))?
                .0;
            streams.remove(&id);
        }
        let (id, stream) =
            (StreamId(peer::random()), Stream { pipe: Mutex::new(pipe), result: Arc::default() });
        let result = stream.result.clone();
        let run = move || result.set(Some(work().map_err(|cause| cause.to_string())));
        thread::Builder::new()
            .name("archive".into())
            .spawn(run)
            .map_err(|cause| cause.to_string())?;
        streams.insert(id, (Arc::new(stream), Instant::now()));
        Ok(id)
    }
}

impl Node {
    pub fn open_stream(
        &self,
        member: &Arc<Member>,
        request: &OpenStream,
    ) -> Result<StreamId, String> {
        let (sender, receiver) = mpsc::sync_channel(PIECES_AHEAD);
        match *request {
            OpenStream::Dump { fileset, snapshot } => {
                let store = snapshot.map_or_else(
                    || self.store(member, fileset),
                    |id| self.storage.store(id).ok_or("the snapshot is gone".into()),
                )?;
                let hidden =
                    if snapshot.is_some() { HashSet::new() } else { hidden_paths(member, fileset) };
                let mut output = BufWriter::with_capacity(PIECE_BYTES, Outlet(sender));
                self.streams.add(Pipe::FromDump(receiver), move || {
                    archive::dump(&*store, &|path| hidden.contains(path), &mut output)
                })
            }
            OpenStream::Load { fileset } => {
                let (store, member) = (self.store(member, fileset)?, member.clone());
                let nfs = self.nfs().ok_or("the server is starting; try again")?.clone();
                let (piece, space) = (io::Cursor::default(), store.space());
                let mut input = Inlet { pieces: receiver, piece, nfs, space };
                let running = self.running.clone();
                self.streams.add(Pipe::ToLoad(sender), move || {
                    let outcome = load(&member, fileset, &*store, &mut input);
                    running.get().inspect(|(node, _)| node.note_use(fileset));
                    outcome
                })
            }
        }
    }

    pub fn advance_stream(
        &self,
        Advance { stream: id, piece }: Advance,
    ) -> Result<Progress, String> {
        let stream = self
            .streams
            .0
            .lock()
            .get_mut(&id)
            .map(|(stream, used)| (stream.clone(), *used = Instant::now()).0);
        let stream = stream.ok_or("the server has dropped the stream: it was restarted, or the stream was idle for too long")?;
        if let Some(progress) = stream.pipe.lock().advance(piece) {
            return Ok(progress);
        }
        let Some(result) = stream.result.wait(PATIENCE, Option::is_some).flatten() else {
            return Ok(Progress::Waiting);
        };
        self.streams.0.lock().remove(&id);
        result.map(Progress::Ended)
    }
}

impl Pipe {
    /// `None` once nothing more can pass.
    fn advance(&mut self, piece: Option<Blob>) -> Option<Progress> {
        let progress = match (&*self, piece) {
            (Self::FromDump(pieces), _) => match pieces.recv_timeout(PATIENCE) {
                Ok(piece) => Some(Progress::Piece(Blob(piece))),
                Err(error) => (error == RecvTimeoutError::Timeout).then_some(Progress::Waiting),
            },
            (Self::ToLoad(pieces), Some(Blob(piece))) => offer(pieces, piece),
            _ => None,
        };
        if progress.is_none() {
            *self = Self::Closed;
        }
        progress
    }
}

fn offer(pieces: &SyncSender<Vec<u8>>, mut piece: Vec<u8>) -> Option<Progress> {
    let since = Instant::now();
    while since.elapsed() < PATIENCE {
        match pieces.try_send(piece) {
            Ok(()) => return Some(Progress::Taken),
            Err(TrySendError::Disconnected(_)) => return None,
            Err(TrySendError::Full(refused)) => piece = refused,
        }
        thread::sleep(Duration::from_millis(1));
    }
    Some(Progress::Waiting)
}

/// Stops if the junctions change, since what it then loaded under one would be hidden.
fn load(
    member: &Member,
    id: FilesetId,
    store: &dyn Store,
    input: &mut Inlet,
) -> Result<Summary, ArchiveError> {
    let layout = || member.database().filesets.get(&id).map(|fileset| fileset.layout_changed);
    let (first_layout, hidden) = (layout(), hidden_paths(member, id));
    let is_hidden = |path: &[u8]| match layout() == first_layout {
        true => Ok(hidden.contains(path)),
        false => Err("the fileset's junctions have changed since the load began".into()),
    };
    archive::load(store, &is_hidden, input)
}

/// What junctions cover, as an archive spells paths.
fn hidden_paths(member: &Member, id: FilesetId) -> HashSet<Vec<u8>> {
    let database = member.database();
    let junctions = database
        .junctions_in(Some(id))
        .map(|junction| junction.place.path.to_string().as_bytes()[1..].into());
    let snapshots = database
        .filesets
        .get(&id)
        .and_then(|fileset| fileset.pool())
        .map(|_| snapshots_dir().as_bytes().into());
    junctions.chain(snapshots).collect()
}

struct Outlet(SyncSender<Vec<u8>>);

impl Write for Outlet {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0
            .send(bytes.into())
            .map(|()| bytes.len())
            .map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Inlet {
    pieces: Receiver<Vec<u8>>,
    piece: io::Cursor<Vec<u8>>,
    /// Each piece may replace files in `space`, so their delegations are recalled first.
    nfs: Arc<nfs4d::Server>,
    space: ObjectSpace,
}

impl Read for Inlet {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.piece.position() == self.piece.get_ref().len() as u64 {
            let Ok(piece) = self.pieces.recv() else { return Ok(0) };
            while !self.nfs.recall_delegations(Some(self.space), PATIENCE) {}
            self.piece = io::Cursor::new(piece);
        }
        self.piece.read(buffer)
    }
}
