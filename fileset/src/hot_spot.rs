//! Finds the directory that would best divide a fileset's load.

use std::collections::{BTreeMap, HashMap};
use std::time::Instant;

use crate::walk::walk;
use crate::{Error, Kind, ObjectId, Store};

/// With a smaller or larger share, one of the two parts would be about as busy as the whole.
const SHARES: std::ops::RangeInclusive<f64> = 0.15..=0.85;

/// The directory, without a leading slash, that has nearest to half of the samples, and its share.
/// Nothing maps objects to names, so this walks the tree, until the deadline at most.
pub fn hot_spot(
    store: &dyn Store,
    samples: &[ObjectId],
    deadline: Instant,
) -> Option<(Vec<u8>, f64)> {
    let (mut wanted, mut hits) = (HashMap::<_, usize>::new(), BTreeMap::<Vec<u8>, usize>::new());
    samples.iter().for_each(|&id| *wanted.entry(id).or_default() += 1);
    wanted.remove(&store.root().id);
    // What has been found by the end will do, whatever the end is.
    let _ = walk(store, store.root(), &mut |path, attrs| {
        if let Some(count) = wanted.remove(&attrs.object.id) {
            let above = (0..path.len()).filter(|&at| path[at] == b'/');
            for end in above.chain((attrs.kind == Kind::Directory).then_some(path.len())) {
                *hits.entry(path[..end].into()).or_default() += count;
            }
        }
        if wanted.is_empty() || Instant::now() > deadline { Err(Error::Busy) } else { Ok(true) }
    });
    let shares = hits.into_iter().map(|(path, count)| (path, count as f64 / samples.len() as f64));
    let distance = |share: f64| (share - 0.5).abs();
    shares
        .filter(|it| SHARES.contains(&it.1))
        .min_by(|a, b| distance(a.1).total_cmp(&distance(b.1)))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::{Name, ObjectSpace, Skeleton, Timestamp};

    #[test]
    fn the_directory_with_about_half_is_named_and_none_with_all() {
        let mut tree = Skeleton::new(ObjectSpace(1), Timestamp::default());
        let mut dir = |path: &str| {
            path.split('/').fold(tree.root(), |dir, it| tree.add(dir, &Name::new(it).unwrap())).id
        };
        let (deep, beside, other) = (dir("users/ann/src"), dir("users/ann/doc"), dir("users/bob"));
        let (third, soon) = (dir("users/cy"), Instant::now() + Duration::from_secs(60));
        let found = hot_spot(&tree, &[deep, deep, beside, other, other, third], soon);
        assert_eq!(found, Some((b"users/ann".into(), 0.5)));
        assert_eq!(hot_spot(&tree, &[deep; 9], soon), None);
    }
}
