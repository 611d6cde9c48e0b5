//! Finding objects' paths, for messages. Nothing maps objects to names, so this walks the tree.

use std::collections::{BTreeMap, HashSet};

use crate::managed::family::view::Rows;
use crate::managed::format::row::{Key, Row};
use crate::{Cookie, ObjectId};

const NAMES_MAX: usize = 16;

/// Leaves out what lies behind damage.
pub(super) fn of(
    view: &impl Rows,
    root: ObjectId,
    wanted: &HashSet<ObjectId>,
) -> BTreeMap<ObjectId, Vec<String>> {
    let mut found: BTreeMap<_, Vec<_>> = BTreeMap::new();
    found.extend(wanted.get(&root).map(|root| (*root, vec!["/".into()])));
    let (mut waiting, mut visited) = (vec![(root, String::new())], HashSet::from([root]));
    while let Some((dir, dir_path)) = waiting.pop() {
        for (key, row) in view.scan(Key::entries(dir, Cookie::START)).map_while(Result::ok) {
            let (Row::Entry { child }, Ok(name)) = (row, key.entry_name()) else { continue };
            if wanted.contains(&child) && found.entry(child).or_default().len() < NAMES_MAX {
                found.entry(child).or_default().push(format!("{dir_path}/{name}"));
            }
            let may_be_dir = view.inode(child).map_or(true, |it| it.is_some_and(|it| it.is_dir()));
            if may_be_dir && visited.insert(child) {
                waiting.push((child, format!("{dir_path}/{name}")));
            }
        }
    }
    found.values_mut().for_each(|paths| paths.sort());
    found
}
