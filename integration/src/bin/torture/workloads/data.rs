//! Steps that read and change the contents of files.

use bytes::Bytes;
use fastrand::Rng;

use super::Worker;
use crate::clients::Client;
use crate::logs::count;
use crate::model::{Access, File, Outcome, Update};

/// CLONE takes whole blocks of this size.
const BLOCK_BYTES: usize = 4096;
/// No offset and no length is larger, so no file is more than twice as large.
const SPAN_BYTES: usize = 256 << 10;

pub(crate) fn read(access: &Access, client: &mut dyn Client) -> Bytes {
    let (name, mut contents) = (client.name().to_owned(), Bytes::new());
    access.record(&name, |path| {
        contents = client.read(path);
        Outcome::Contents(contents.clone())
    });
    count("requests: read");
    contents
}

pub(super) fn apply(access: &Access, client: &mut dyn Client, update: Update) {
    count(&format!("requests: {}", update.kind()));
    let name = client.name().to_owned();
    access.record(&name, |path| Outcome::Updated { repeats: client.update(path, &update), update });
}

/// A store may keep the beginning of such a file unlike that of one that was written at once.
pub(super) fn grow_from_nothing(access: &Access, client: &mut dyn Client, rng: &mut Rng) {
    let small = if rng.bool() { BLOCK_BYTES } else { rng.usize(1..BLOCK_BYTES) };
    apply(access, client, Update::Truncate { size: 0 });
    apply(access, client, Update::write(0, small));
    apply(access, client, Update::write(small, rng.usize(BLOCK_BYTES..=SPAN_BYTES)));
}

/// An offset or a length. Small ones and whole blocks are as likely as the rest.
fn amount(rng: &mut Rng) -> usize {
    let limit = [BLOCK_BYTES, 8 * BLOCK_BYTES, SPAN_BYTES][rng.usize(..3)];
    let amount = rng.usize(..limit);
    if rng.bool() { amount } else { amount - amount % BLOCK_BYTES }
}

fn range(rng: &mut Rng) -> (usize, usize) {
    let (offset, length) = (amount(rng), amount(rng));
    (offset, if length == 0 { BLOCK_BYTES } else { length })
}

impl<'a> Worker<'a> {
    fn busy_file(&mut self) -> &'a File {
        &self.fileset.busy_files[self.rng.usize(..self.fileset.busy_files.len())]
    }

    fn file_or_quiet_one_in(&mut self, odds: u32) -> &'a File {
        let quiet = &self.fileset.quiet_files[self.rng.usize(..self.fileset.quiet_files.len())];
        if self.rng.u32(..odds) == 0 { quiet } else { self.busy_file() }
    }

    fn update_busy_file(&mut self, update: Update) -> Option<()> {
        apply(&self.busy_file().shared()?, self.client, update);
        Some(())
    }
}

pub(super) fn read_any(worker: &mut Worker) -> Option<()> {
    read(&worker.file_or_quiet_one_in(6).shared()?, worker.client);
    Some(())
}

pub(super) fn check_size(worker: &mut Worker) -> Option<()> {
    let name = worker.client.name().to_owned();
    worker.busy_file().shared()?.record(&name, |path| Outcome::Size(worker.client.size(path)));
    Some(())
}

pub(super) fn write(worker: &mut Worker) -> Option<()> {
    let (offset, length) = range(&mut worker.rng);
    worker.update_busy_file(Update::write(offset, length))
}

pub(super) fn truncate(worker: &mut Worker) -> Option<()> {
    let size = amount(&mut worker.rng);
    worker.update_busy_file(Update::Truncate { size })
}

pub(super) fn punch(worker: &mut Worker) -> Option<()> {
    let (offset, length) = range(&mut worker.rng);
    worker.update_busy_file(Update::Punch { offset, length })
}

pub(super) fn allocate(worker: &mut Worker) -> Option<()> {
    let (offset, length) = range(&mut worker.rng);
    worker.update_busy_file(Update::Allocate { offset, length })
}

/// The client has the file to itself, since another could see a write that is then lost.
pub(super) fn write_and_commit(worker: &mut Worker) -> Option<()> {
    let access = worker.busy_file().exclusive()?;
    let ranges = (0..worker.rng.u32(1..=4)).map(|_| range(&mut worker.rng));
    let writes = Vec::from_iter(ranges.map(|(offset, length)| Update::write(offset, length)));
    let contents = worker.client.write_and_commit(&access.file.path, &writes);
    let name = format!("{} (unstable)", worker.client.name());
    for update in writes {
        access.record(&name, |_| Outcome::Updated { update, repeats: 0 });
    }
    access.record(&name, |_| Outcome::Contents(contents));
    count("requests: unstable writes and commit");
    Some(())
}

pub(super) fn clone_range(worker: &mut Worker) -> Option<()> {
    let source = worker.file_or_quiet_one_in(2).exclusive()?;
    let target = worker.busy_file().shared()?;
    let contents = read(&source, worker.client);
    let [source_offset, offset, length] =
        [(); 3].map(|()| amount(&mut worker.rng) / BLOCK_BYTES * BLOCK_BYTES);
    let end =
        (source_offset + length + BLOCK_BYTES).min(contents.len() / BLOCK_BYTES * BLOCK_BYTES);
    let data = (source_offset < end).then(|| contents.slice(source_offset..end))?;
    let source = source.file.path.clone();
    apply(&target, worker.client, Update::Clone { source, source_offset, offset, data });
    Some(())
}

/// What `cp` does.
pub(super) fn copy(worker: &mut Worker) -> Option<()> {
    let source = worker.file_or_quiet_one_in(2).exclusive()?;
    let target = worker.busy_file().exclusive()?;
    let data = Some(read(&source, worker.client)).filter(|data| !data.is_empty())?;
    let source = source.file.path.clone();
    apply(&target, worker.client, Update::Truncate { size: 0 });
    apply(&target, worker.client, Update::Clone { source, source_offset: 0, offset: 0, data });
    Some(())
}

pub(super) fn rewrite(worker: &mut Worker) -> Option<()> {
    let access = worker.file_or_quiet_one_in(8).exclusive()?;
    grow_from_nothing(&access, worker.client, &mut worker.rng);
    Some(())
}
