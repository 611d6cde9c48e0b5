//! How much room a copy needs.

use std::collections::HashSet;

use fileset::managed::{Storage, Touch};
use fileset::{Attrs, Cookie, FilesetId, Kind};

use crate::error::Result;
use crate::span::BLOCK_BYTES;
use crate::tree::Tree;
use crate::{Control, Error, Source};

/// What the managed store charges for an object and its name.
const OBJECT_BYTES: u64 = 384;
const INLINE_UNIT_BYTES: u64 = 512;

/// The room that the destination needs for the source, with the given snapshots of a managed one,
/// oldest first. An in-place source is walked.
pub fn size_of(source: &Source, snapshots: &[FilesetId]) -> std::result::Result<u64, Error> {
    match source {
        Source::Managed { storage, fileset, .. } => managed(storage, *fileset, snapshots),
        Source::InPlace { store, .. } => {
            walk(Tree { store: &**store, control: &Control::new(None) })
        }
    }
}

/// The fileset, and what each snapshot has that the next has not.
fn managed(storage: &Storage, fileset: FilesetId, snapshots: &[FilesetId]) -> Result<u64> {
    let head = storage.describe(fileset)?;
    let mut bytes = head.used_bytes;
    for (older, newer) in snapshots.iter().zip(snapshots.iter().skip(1).chain([&fileset])) {
        let whole = storage.describe(*older)?.used_bytes;
        let own = storage
            .touched(*older, *newer)?
            .map(|touches| touches.iter().map(|(_, touch)| size_of_touch(touch)).sum::<u64>());
        bytes += own.map_or(whole, |own| own.min(whole));
    }
    // Clones are copied apart, so the fileset alone may need more than its family takes here.
    Ok(bytes.min(head.used_bytes.saturating_add(head.family_bytes)))
}

fn size_of_touch(touch: &Touch) -> u64 {
    match touch {
        Touch::Bytes(bytes) => bytes.end - bytes.start,
        _ => OBJECT_BYTES,
    }
}

fn walk(tree: Tree) -> Result<u64> {
    let (mut waiting, mut linked) = (vec![(tree.store.root(), Cookie::START)], HashSet::new());
    let mut bytes = OBJECT_BYTES;
    while let Some((dir, after)) = waiting.pop() {
        let Some(page) = tree.page(dir, after)? else { continue };
        waiting.extend(page.more_after.map(|after| (dir, after)));
        for (_, attrs) in page.entries {
            bytes += OBJECT_BYTES;
            if attrs.kind == Kind::Directory {
                waiting.push((attrs.object, Cookie::START));
            } else if attrs.links <= 1 || linked.insert(attrs.object.id) {
                bytes = bytes.saturating_add(data_bytes(&attrs));
            }
        }
    }
    Ok(bytes)
}

fn data_bytes(attrs: &Attrs) -> u64 {
    match attrs.size_bytes {
        small @ ..=BLOCK_BYTES => small.next_multiple_of(INLINE_UNIT_BYTES),
        large => large.min(attrs.used_bytes).next_multiple_of(BLOCK_BYTES),
    }
}
