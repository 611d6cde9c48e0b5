//! A directory of a million files: served at once, and listed whole in bounded memory.

use std::fs::File;
use std::time::Instant;

use integration::wire::{COMMON_ATTRS, Client, Entry};
use integration::{Daemon, Scratch};
use nfs4_proto::{Attr, Filehandle};

use crate::Report;

const FILES: usize = 1_000_000;
/// The size in which Linux reads a directory for `ls -l`.
const PAGE_BYTES: u32 = 32 << 10;
/// One handle in this many is used again after the listing.
const SAMPLE_EVERY: usize = 1000;
/// The usual soft limit of a process.
const DESCRIPTORS_MAX: f64 = 1024.0;

pub(crate) fn run(report: &mut Report) {
    let scratch = Scratch::new();
    eprintln!("making {FILES} files in {}", scratch.path().display());
    for number in 0..FILES {
        File::create(scratch.join(format!("file-{number:07}"))).expect("cannot make a file");
    }
    // Or the daemon's first sync would wait for all of that.
    rustix::fs::syncfs(File::open(&scratch).expect("cannot open it")).expect("cannot sync");

    let started = Instant::now();
    let daemon = Daemon::on_loopback().export("big", &scratch).allow("127.0.0.1(insecure)").start();
    let mut client = Client::connect(daemon.address(), 2);
    client.establish().expect("no session");
    let dir = client.lookup_path("/local/big").expect("no export");
    client.lookup(&dir, "file-0500000").expect("no file");
    report.at_most("start to first answer", started.elapsed().as_secs_f64(), "s", 1.0);

    let tally = list(report, &daemon, &mut client, &dir);
    let count = |wanted: fn(u8) -> bool| tally.seen.iter().filter(|&&times| wanted(times)).count();
    report.at_most("names repeated", count(|times| times > 1) as f64, "", 0.0);
    report.at_most("names missing", count(|times| times == 0) as f64, "", 0.0);
    let lost = tally.samples.iter().filter(|entry| {
        client.getattr(&entry.attrs.handle()).map(|attrs| attrs.fileid())
            != Ok(entry.attrs.fileid())
    });
    report.at_most("sampled handles that fail", lost.count() as f64, "", 0.0);
    report.at_most("peak resident memory", daemon.peak_rss_bytes() as f64 / 1e6, "MB", 200.0);
    let descriptors = tally.descriptors.max(daemon.open_descriptors());
    report.at_most("most descriptors seen", descriptors as f64, "", DESCRIPTORS_MAX);
}

struct Tally {
    /// How often each file was listed.
    seen: Vec<u8>,
    samples: Vec<Entry>,
    descriptors: usize,
}

impl Tally {
    fn add(&mut self, entry: Entry) {
        let digits = str::from_utf8(&entry.name).ok().and_then(|name| name.strip_prefix("file-"));
        let number: usize = digits.and_then(|digits| digits.parse().ok()).expect("a strange name");
        self.seen[number] = self.seen[number].saturating_add(1);
        if number.is_multiple_of(SAMPLE_EVERY) {
            self.samples.push(entry);
        }
    }
}

fn list(report: &Report, daemon: &Daemon, client: &mut Client, dir: &Filehandle) -> Tally {
    let mut tally = Tally { seen: vec![0; FILES], samples: Vec::new(), descriptors: 0 };
    let (started, mut first_page) = (Instant::now(), None);
    let listed = client.list_pages(dir, COMMON_ATTRS.with(Attr::Filehandle), PAGE_BYTES, |page| {
        first_page.get_or_insert_with(|| started.elapsed());
        tally.descriptors = tally.descriptors.max(daemon.open_descriptors());
        page.into_iter().for_each(|entry| tally.add(entry));
    });
    listed.expect("the listing failed");
    report.figure("first page of the listing", first_page.unwrap_or_default().as_secs_f64(), "s");
    report.figure("listing with attributes, handles", started.elapsed().as_secs_f64(), "s");
    tally
}
