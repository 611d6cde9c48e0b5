//! Clients race OPEN, READ, LOOKUP, CREATE, LINK, RENAME and REMOVE on a few names.
//!
//! Some serial order must explain all replies, and a file that a client has opened must stay usable
//! until it closes it. A file is empty, or holds its own filehandle.

mod model;

use std::collections::HashMap;

use fastrand::Rng;
use nfs4_proto::{Attr, CreateArgs, CreateType, Filehandle, Op, ReadArgs, ReadOk, Status};
use parking_lot::Mutex;

use self::model::{Exchange, Name, Object, Request};
use crate::history::{History, Violation};
use crate::wait_until;
use crate::wire::{ANONYMOUS_STATEID, COMMON_ATTRS, Client, Open, OpenFile, bytes, fattr};

/// Each with the index of its directory.
const NAMES: [(usize, &str); 3] = [(0, "one"), (0, "two"), (1, "three")];
const READ_BYTES: u32 = 4096;

/// A client that takes part in a [`NameRace`].
pub trait Racer {
    fn name(&self) -> String;

    /// Sends one COMPOUND until it has a lasting answer.
    fn send<T>(
        &mut self,
        request: impl FnMut(&mut Client) -> Result<T, Status>,
    ) -> Result<T, Status>;

    /// How many of its tries so far may have taken effect without its knowledge.
    fn lost_tries(&self) -> u32 {
        0
    }

    /// Grows whenever a fault may have cost it its open files.
    fn disruptions(&self) -> u32 {
        0
    }
}

/// For a cell without faults.
impl Racer for Client {
    fn name(&self) -> String {
        self.owner.name.escape_ascii().to_string()
    }

    fn send<T>(
        &mut self,
        mut request: impl FnMut(&mut Client) -> Result<T, Status>,
    ) -> Result<T, Status> {
        let mut result = Err(Status::Delay);
        wait_until("the answer is not DELAY", || {
            result = request(self);
            !matches!(result, Err(Status::Delay))
        });
        result
    }
}

pub struct NameRace {
    directories: [Filehandle; 2],
    history: History<Exchange>,
    objects: Mutex<Objects>,
}

#[derive(Default)]
struct Objects {
    numbers: HashMap<Filehandle, Object>,
    last_opened: Option<Filehandle>,
}

type Checked<T = ()> = Result<T, Violation>;

impl NameRace {
    /// The directories are empty and in one fileset, and every racer may change them.
    pub fn new(directories: [Filehandle; 2]) -> Self {
        Self { directories, history: History::default(), objects: Mutex::default() }
    }

    /// Makes a few requests. Panics if an open file is not usable.
    pub fn step(&self, racer: &mut impl Racer, rng: &mut Rng) -> Checked {
        let [name, other] = [(); 2].map(|()| rng.usize(..NAMES.len()));
        let (place, other_place) = (self.place(name), self.place(other));
        match rng.u32(..20) {
            0..5 => self.create_file(racer, name),
            5..9 => self.open(racer, name, rng.bool().then_some(other)),
            9..11 => self.open_handle(racer),
            11 => self.look_up(racer, name),
            12 => self.look_up_and_read(racer, name),
            13 => self.create_directory(racer, name),
            14..18 => {
                self.change(racer, Request::Rename(name, other), |it| it.rename(place, other_place))
            }
            _ => self.change(racer, Request::Remove(name), |it| it.remove(place.0, place.1)),
        }
    }

    /// Checks what `racer` finds under each name.
    pub fn check_names(&self, racer: &mut impl Racer) -> Checked {
        (0..NAMES.len()).try_for_each(|name| self.look_up(racer, name))
    }

    fn place(&self, name: Name) -> (&Filehandle, &'static str) {
        (&self.directories[NAMES[name].0], NAMES[name].1)
    }

    fn number(&self, handle: &Filehandle) -> Object {
        let numbers = &mut self.objects.lock().numbers;
        let next = numbers.len() as Object;
        *numbers.entry(handle.clone()).or_insert(next)
    }

    fn create_file(&self, racer: &mut impl Racer, name: Name) -> Checked {
        let ((dir, text), since) = (self.place(name), racer.disruptions());
        let create = |client: &mut Client| client.open(dir, text, Open::create(0o666));
        let created = self.exchange(racer, Request::CreateFile(name), create, handle_of)?;
        let Some(file) = created else { return Ok(()) };
        let written = racer.send(|client| client.write(&file, 0, &file.handle));
        self.read_and_close(racer, file, since, written.map(drop));
        Ok(())
    }

    fn open(&self, racer: &mut impl Racer, name: Name, link_as: Option<Name>) -> Checked {
        let ((dir, text), since) = (self.place(name), racer.disruptions());
        let open = |client: &mut Client| client.open(dir, text, Open::READ);
        let opened = self.exchange(racer, Request::Open(name), open, handle_of)?;
        let Some(file) = opened else { return Ok(()) };
        if let Some(name) = link_as {
            let (request, (dir, text)) =
                (Request::Link(self.number(&file.handle), name), self.place(name));
            self.change(racer, request, |client| client.link(&file.handle, dir, text))?;
        }
        self.read_and_close(racer, file, since, Ok(()));
        Ok(())
    }

    /// What Linux does with a name that it has cached.
    fn open_handle(&self, racer: &mut impl Racer) -> Checked {
        let Some(handle) = self.objects.lock().last_opened.clone() else { return Ok(()) };
        let (request, since) = (Request::OpenHandle(self.number(&handle)), racer.disruptions());
        let open = |client: &mut Client| client.open_handle(&handle, Open::READ);
        if let Some(file) = self.exchange(racer, request, open, handle_of)? {
            self.read_and_close(racer, file, since, Ok(()));
        }
        Ok(())
    }

    /// `since` is the racer's count of disruptions before the OPEN, and `used` is how its use of the
    /// file has gone so far.
    fn read_and_close(
        &self,
        racer: &mut impl Racer,
        file: OpenFile,
        since: u32,
        used: Result<(), Status>,
    ) {
        self.objects.lock().last_opened = Some(file.handle.clone());
        let read = used.and_then(|()| racer.send(|client| client.read(&file, 0, READ_BYTES)));
        let closed = racer.send(|client| client.close(file.clone()));
        let used = read.map(|read| check_contents(&file.handle, &read));
        assert!(
            used.and(closed).is_ok() || racer.disruptions() != since,
            "{} opened file {}, and then got {used:?} for its data and {closed:?} for CLOSE",
            racer.name(),
            self.number(&file.handle),
        );
    }

    fn create_directory(&self, racer: &mut impl Racer, name: Name) -> Checked {
        let (dir, text) = self.place(name);
        let args = CreateArgs {
            kind: CreateType::Directory,
            name: bytes(text),
            attrs: fattr(&[(Attr::Mode, &0o777_u32)]),
        };
        let ops = [Op::Create(args), Op::Getfh, Op::Getattr(COMMON_ATTRS.to_words())];
        let create = |client: &mut Client| client.on(dir, ops.clone()).handle();
        self.exchange(racer, Request::CreateDirectory(name), create, |it| Some(it)).map(drop)
    }

    fn look_up(&self, racer: &mut impl Racer, name: Name) -> Checked {
        let (dir, text) = self.place(name);
        let ops = [Op::Lookup(bytes(text)), Op::Getfh, Op::Getattr(COMMON_ATTRS.to_words())];
        let look_up = |client: &mut Client| client.on(dir, ops.clone()).handle();
        self.exchange(racer, Request::Lookup(name), look_up, |it| Some(it)).map(drop)
    }

    fn look_up_and_read(&self, racer: &mut impl Racer, name: Name) -> Checked {
        let (dir, text) = self.place(name);
        let read = Op::Read(ReadArgs { stateid: ANONYMOUS_STATEID, offset: 0, count: READ_BYTES });
        let look_up = |client: &mut Client| {
            let reply = client.on(dir, [Op::Lookup(bytes(text)), Op::Getfh, read.clone()]);
            check_contents(&reply.handle()?, &reply.read()?);
            reply.handle()
        };
        self.exchange(racer, Request::LookupAndRead(name), look_up, |it| Some(it)).map(drop)
    }

    fn change(
        &self,
        racer: &mut impl Racer,
        request: Request,
        send: impl FnMut(&mut Client) -> Result<(), Status>,
    ) -> Checked {
        self.exchange(racer, request, send, |()| None).map(drop)
    }

    /// Sends a request and records its reply. Returns its result if it has succeeded.
    fn exchange<T>(
        &self,
        racer: &mut impl Racer,
        request: Request,
        mut send: impl FnMut(&mut Client) -> Result<T, Status>,
        handle_in: impl Fn(&T) -> Option<&Filehandle>,
    ) -> Checked<Option<T>> {
        let mut value = None;
        self.history.record(&racer.name(), || {
            let (lost_before, since, mut delays) = (racer.lost_tries(), racer.disruptions(), 0);
            let result = racer.send(|client| {
                send(client).inspect_err(|&status| delays += u32::from(status == Status::Delay))
            });
            let mut lost_tries = racer.lost_tries() - lost_before;
            // An OPEN may make its file, and then have to wait for the other locations.
            if matches!(request, Request::CreateFile(_)) {
                lost_tries += delays;
            }
            let reply = result.as_ref().map(|it| handle_in(it).map(|handle| self.number(handle)));
            let reply = reply.map_err(|&status| status);
            value = result.ok();
            // A repeat is answered with the object that the first try made, which may be gone. So may
            // the file of a COMPOUND whose server was cut off after the LOOKUP.
            let may_be_gone = matches!(
                request,
                Request::CreateFile(_) | Request::CreateDirectory(_) | Request::LookupAndRead(_)
            );
            if reply == Err(Status::Stale) && may_be_gone && racer.disruptions() != since {
                return Exchange { request, reply: None, lost_tries: lost_tries + 1 };
            }
            Exchange { request, reply: Some(reply), lost_tries }
        })?;
        Ok(value)
    }
}

fn handle_of(file: &OpenFile) -> Option<&Filehandle> {
    Some(&file.handle)
}

fn check_contents(handle: &Filehandle, ReadOk { data, .. }: &ReadOk) {
    assert!(data.is_empty() || data == handle, "file {handle:x} holds {data:x}");
}
