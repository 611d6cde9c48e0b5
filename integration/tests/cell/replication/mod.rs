//! Read/write filesets on several servers.

mod administration;
mod faults;
mod sharing;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use integration::wire::{ANONYMOUS_STATEID, Client, Open, bytes, patiently};
use integration::{Cell, Server, run_in, wait_until};
use nfs4_proto::{Filehandle, Op, ReadArgs, StableHow, Status, WriteArgs};

/// A client of one location, with the root of the fileset `home`.
pub(crate) struct Visitor {
    pub client: Client,
    pub root: Filehandle,
}

impl Visitor {
    #[track_caller]
    pub(crate) fn at(server: &Server) -> Self {
        let mut client = server.wire_client();
        let root = patiently(|| client.lookup_path("/example/.filesets/home")).unwrap();
        Self { client, root }
    }

    #[track_caller]
    pub(crate) fn put(&mut self, name: &str, contents: impl AsRef<[u8]>) {
        let file = match self.open(name, Open::create(0o666)) {
            Err(Status::Exist) => self.open(name, Open::BOTH).unwrap(),
            file => file.unwrap(),
        };
        for (index, piece) in contents.as_ref().chunks(1 << 20).enumerate() {
            let written = patiently(|| self.client.write(&file, (index as u64) << 20, piece));
            assert_eq!(written.unwrap().count as usize, piece.len());
        }
        self.client.close(file).unwrap();
    }

    pub(crate) fn open(
        &mut self,
        name: &str,
        how: Open,
    ) -> Result<integration::wire::OpenFile, Status> {
        patiently(|| self.client.open(&self.root, name, how.clone()))
    }

    /// `path` may have slashes.
    #[track_caller]
    pub(crate) fn get(&mut self, path: &str) -> Vec<u8> {
        let (dir, name) = path.rsplit_once('/').unwrap_or(("", path));
        let dir = patiently(|| self.client.lookup_path(format!("/example/.filesets/home/{dir}")))
            .unwrap();
        patiently(|| crate::get(&mut self.client, &dir, name)).unwrap()
    }

    /// One attempt.
    pub(crate) fn peek(&mut self, name: &str) -> Result<Vec<u8>, Status> {
        let read = Op::Read(ReadArgs { stateid: ANONYMOUS_STATEID, offset: 0, count: 4096 });
        self.client.on(&self.root, [Op::Lookup(bytes(name)), read]).read().map(|it| it.data.into())
    }

    /// One attempt at a stable write.
    pub(crate) fn poke(
        &mut self,
        name: &str,
        offset: u64,
        data: impl AsRef<[u8]>,
    ) -> Result<(), Status> {
        let (stateid, stable, data) = (ANONYMOUS_STATEID, StableHow::FileSync, bytes(data));
        let ops = vec![
            Op::Putfh(self.root.clone()),
            Op::Lookup(bytes(name)),
            Op::Write(WriteArgs { stateid, offset, stable, data }),
        ];
        self.client.try_compound(ops).map_or(Err(Status::Serverfault), |reply| reply.ok())
    }
}

/// Appends numbered, stable records to a file of its own, and makes a directory for each.
struct Writer {
    name: String,
    acknowledged: Arc<AtomicU64>,
    is_over: Arc<AtomicBool>,
    thread: JoinHandle<()>,
}

impl Writer {
    /// It ends by itself if its server dies.
    fn start(server: &Server, name: &str) -> Self {
        let mut visitor = Visitor::at(server);
        visitor.put(name, "");
        let (acknowledged, is_over) = (Arc::<AtomicU64>::default(), Arc::<AtomicBool>::default());
        let (count, stop, own) = (acknowledged.clone(), is_over.clone(), name.to_owned());
        let thread = thread::spawn(move || {
            for number in (0..).take_while(|_| !stop.load(SeqCst)) {
                match patiently(|| visitor.poke(&own, number * 8, u64::to_be_bytes(number)))
                    .and_then(|()| patiently(|| mkdir(&mut visitor, format!("{own}.{number}"))))
                {
                    Err(Status::Serverfault) => return,
                    result => result.unwrap(),
                }
                count.store(number + 1, SeqCst);
                thread::sleep(Duration::from_millis(10));
            }
        });
        Self { name: name.into(), acknowledged, is_over, thread }
    }

    #[track_caller]
    fn goes_on(&self) {
        let before = self.acknowledged.load(SeqCst);
        wait_until(&format!("{} is written", self.name), || {
            assert!(!self.thread.is_finished(), "the writer of {} has ended", self.name);
            self.acknowledged.load(SeqCst) > before + 3
        });
    }

    /// Stops it, and finds all that was acknowledged at each of the servers.
    #[track_caller]
    fn verify(self, cell: &Cell, servers: &str) {
        wait_until("a record is acknowledged", || self.acknowledged.load(SeqCst) > 0);
        self.is_over.store(true, SeqCst);
        self.thread.join().unwrap();
        let count = self.acknowledged.load(SeqCst);
        let records = Vec::from_iter((0..count).flat_map(u64::to_be_bytes));
        for server in servers.split(' ') {
            let mut visitor = Visitor::at(&cell[server]);
            assert!(
                visitor.get(&self.name).starts_with(&records),
                "{server} has lost records of {}",
                self.name
            );
            let names = crate::listing(&mut visitor.client, "/example/.filesets/home");
            let made =
                names.split(' ').filter(|it| it.starts_with(&format!("{}.", self.name))).count()
                    as u64;
            assert!(
                made == count || made == count + 1,
                "{server} has {made} directories of {count}"
            );
        }
    }
}

fn mkdir(visitor: &mut Visitor, name: String) -> Result<(), Status> {
    let (kind, attrs) = (nfs4_proto::CreateType::Directory, integration::wire::fattr(&[]));
    let ops = vec![
        Op::Putfh(visitor.root.clone()),
        Op::Create(nfs4_proto::CreateArgs { kind, name: bytes(name), attrs }),
    ];
    visitor.client.try_compound(ops).map_or(Err(Status::Serverfault), |reply| reply.ok())
}

pub(crate) fn three_locations() -> Cell {
    let cell = Cell::new(3);
    cell.replicate("home", "a b c");
    cell
}

/// The size of the journals in a server's default pool.
fn journal_bytes(server: &Server) -> u64 {
    let sizes = run_in(
        server.daemon.state_dir(),
        "find pool -ignore_readdir_race -path '*/journal.*/*' -printf '%s\\n'",
    );
    sizes.lines().map(|size| size.parse::<u64>().unwrap()).sum()
}

/// Leaves the file `f` with "one" at `victim` and with "two" elsewhere, all with good checksums. The
/// same number of updates is made twice from one state, and `victim` gets the wrong run's files.
pub(crate) fn make_differ(cell: &mut Cell, victim: &str) {
    Visitor::at(&cell["a"]).put("f", "old");
    let names = cell.names();
    let in_all = |cell: &mut Cell, script: &str| {
        names.iter().for_each(|name| _ = cell[name].daemon.terminate());
        names.iter().for_each(|name| _ = run_in(cell[name].daemon.state_dir(), script));
        names.iter().for_each(|name| cell[name].daemon.start());
    };
    let write = |cell: &Cell, text: &str| {
        cell["a"].admin().wait_for_view("home", &names.join(" "));
        let mut a = Visitor::at(&cell["a"]);
        patiently(|| a.poke("f", 0, text)).unwrap();
        wait_until("no location lags", || {
            cell["a"].admin().run("show home").matches("(serving, lag 0)").count() == names.len()
        });
    };
    in_all(cell, "mkdir ../first; cp -a pool cells ../first");
    write(cell, "one");
    in_all(cell, "mv pool ../wrong; rm -r cells; mv ../first/* .");
    write(cell, "two");
    cell[victim].daemon.terminate();
    run_in(
        cell[victim].daemon.state_dir(),
        "find ../wrong -name 'journal.*' -prune -exec rm -r {} +; cp -a ../wrong/. pool",
    );
    cell[victim].daemon.start();
    cell["a"].admin().wait_for_view("home", &names.join(" "));
}
