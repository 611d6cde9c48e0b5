//! Several clients use the same names at once.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use integration::wire::{Attrs, Client, Open};
use integration::{Cell, NameRace, Network, Racer};
use nfs4_proto::{Attr, AttrSet, CreateType, Filehandle, Status};

use crate::kinds::{Kind, on_every_kind};

const DURATION: Duration = Duration::from_secs(if cfg!(feature = "full") { 30 } else { 3 });

on_every_kind!(
    some_serial_order_explains_all_replies,
    a_file_that_is_saved_by_rename_can_always_be_read_and_listed,
    nobody_takes_anothers_name_in_a_sticky_directory,
);

/// The fileset `home` is on a, or on a, b and c behind a service address. A server that does not
/// have it forwards.
struct Rig {
    cell: Cell,
    kind: Kind,
}

impl Rig {
    fn new(kind: Kind) -> Self {
        let cell = Cell::new(if kind == Kind::ThreeCopies { 3 } else { 2 });
        let admin = cell["a"].admin();
        match kind {
            Kind::InPlace => cell["a"].promote("home", "/home"),
            Kind::Managed => drop(admin.run("create home --on a --at /home")),
            Kind::ThreeCopies => {
                cell.replicate("home", "a b c");
                admin.run(&format!("address add {}/24 --on a", Network::SPARE_IPV4));
            }
        }
        admin.run("set home redirect=forward");
        Self { cell, kind }
    }

    fn directory(&self, name: &str, mode: u32) -> Filehandle {
        let mut root = self.cell["a"].wire_client();
        let home = root.send(|it| it.lookup_path("/example/home")).unwrap();
        root.send(|it| it.create(&home, name, CreateType::Directory, mode)).unwrap()
    }

    /// Each is on a host of its own. None is root, for whom no ACL is read.
    fn client(&self, index: usize) -> Client {
        let address = match (self.kind, index % 3) {
            (Kind::ThreeCopies, 0) => Network::SPARE_IPV4.parse().unwrap(),
            (Kind::ThreeCopies, 1) => self.cell["c"].host.ipv4(),
            (_, 2) => self.cell["b"].host.ipv4(),
            _ => self.cell["a"].host.ipv4(),
        };
        let (host, minor_version) = (self.cell.network.host("client"), 1 + index as u32 % 2);
        let mut client =
            host.enter(|| Client::connect_reserved((address, 2049).into(), minor_version));
        client.set_user(1000 + index as u32, 1000, &[]);
        client.establish().unwrap();
        client
    }

    /// Has each of `count` clients repeat `step` for [`DURATION`], or until one of them panics.
    fn race(&self, count: usize, step: impl Fn(usize, &mut Client, &mut Rng) + Sync) {
        let seed = std::env::var("RACE_SEED").map_or(1, |it| it.parse().expect("not a seed"));
        let clients = Vec::from_iter((0..count).map(|index| self.client(index)));
        let (mut rng, end) = (Rng::with_seed(seed), Instant::now() + DURATION);
        let (step, is_over) = (&step, &AtomicBool::new(false));
        thread::scope(|scope| {
            let start = |(index, mut client)| {
                let mut rng = rng.fork();
                scope.spawn(move || {
                    step(index, &mut client, &mut rng);
                    while !is_over.load(SeqCst) {
                        step(index, &mut client, &mut rng);
                    }
                })
            };
            let threads = Vec::from_iter(clients.into_iter().enumerate().map(start));
            while Instant::now() < end && !threads.iter().any(|it| it.is_finished()) {
                thread::sleep(Duration::from_millis(10));
            }
            is_over.store(true, SeqCst);
        });
    }
}

fn some_serial_order_explains_all_replies(kind: Kind) {
    let rig = Rig::new(kind);
    let race = NameRace::new(["left", "right"].map(|name| rig.directory(name, 0o777)));
    rig.race(6, |_, client, rng| {
        race.step(client, rng).unwrap_or_else(|it| panic!("{}", it.summary));
    });
    for index in 0..3 {
        race.check_names(&mut rig.client(index)).unwrap_or_else(|it| panic!("{}", it.summary));
    }
}

/// Makes a file that holds its name.
fn make(client: &mut Client, dir: &Filehandle, name: &str) -> Result<Filehandle, Status> {
    let file = client.send(|it| it.open(dir, name, Open::create(0o644)))?;
    client.send(|it| it.write(&file, 0, name)).unwrap();
    client.send(|it| it.close(file.clone())).unwrap();
    Ok(file.handle)
}

fn a_file_that_is_saved_by_rename_can_always_be_read_and_listed(kind: Kind) {
    let rig = Rig::new(kind);
    let dir = &rig.directory("shared", 0o777);
    let save = |client: &mut Client, draft: &str| {
        make(client, dir, draft).unwrap();
        client.send(|it| it.rename((dir, draft), (dir, "f"))).unwrap();
    };
    save(&mut rig.client(0), "draft");
    rig.race(7, |index, client, _| match index {
        0..4 => save(client, &format!("draft{index}")),
        4..6 => {
            let file = client.send(|it| it.open(dir, "f", Open::READ)).unwrap();
            assert!(client.send(|it| it.read_to_end(&file)).unwrap().starts_with(b"draft"));
            client.send(|it| it.close(file.clone())).unwrap();
        }
        _ => {
            let wanted = AttrSet::of(&[Attr::RdattrError, Attr::Size, Attr::Acl]);
            let entries = client.send(|it| it.list(dir, wanted)).unwrap();
            let is_whole = |attrs: &Attrs| attrs.mask().contains(Attr::Size);
            assert!(entries.iter().all(|it| is_whole(&it.attrs)), "{entries:?}");
            assert_eq!(entries.iter().filter(|it| it.name == "f").count(), 1, "{entries:?}");
        }
    });
}

/// Each client is another user. It gets the name if that is free, and only it can give it up again.
fn nobody_takes_anothers_name_in_a_sticky_directory(kind: Kind) {
    let rig = Rig::new(kind);
    let dir = &rig.directory("tmp", 0o1777);
    rig.race(6, |index, client, rng| {
        let draft = format!("draft{index}");
        let own = if rng.bool() {
            make(client, dir, "f").inspect_err(|&it| assert_eq!(it, Status::Exist))
        } else {
            let file = make(client, dir, &draft).unwrap();
            let renamed = client.send(|it| it.rename((dir, &draft), (dir, "f")));
            renamed.map(|()| file).inspect_err(|&status| {
                assert_eq!(status, Status::Perm);
                client.send(|it| it.remove(dir, &draft)).unwrap();
            })
        };
        if own.is_ok() {
            assert_eq!(client.send(|it| it.lookup(dir, "f")), own);
        }
        let removed = client.send(|it| it.remove(dir, "f"));
        let is_refused = matches!(removed, Err(Status::Perm | Status::Noent));
        assert!(if own.is_ok() { removed.is_ok() } else { is_refused }, "{removed:?}");
    });
}
