//! What a new object gets from its directory's list (RFC 8881, 6.4.3; RFC 8275).

use super::{Acl, DIRECTORY_INHERIT, Entry, FILE_INHERIT, INHERIT_ONLY, NO_PROPAGATE, Who};

impl Acl {
    /// `None` if nothing is inherited. Nobody gets more than `mode` gives. The umask applies only if
    /// the list says nothing of the owner, the group and everyone.
    pub(crate) fn for_child(&self, (mode, umask): (u32, u32), is_dir: bool) -> Option<Self> {
        let acl = Self(self.0.iter().filter_map(|it| it.inherited(is_dir)).collect());
        let has = |who| acl.0.iter().any(|it| it.is_effective() && it.who == who);
        let classes = match (has(Who::Owner), has(Who::OwningGroup) || has(Who::Everyone)) {
            _ if acl.0.is_empty() => return None,
            (true, _) if acl.is_within(mode) => return Some(acl),
            (true, _) => mode & acl.mode(),
            (false, true) => mode & (acl.mode() | 0o700),
            (false, false) => mode & !umask,
        };
        Some(acl.rewritten(classes, mode >> 3, is_dir))
    }

    /// Only a directory has anything to pass on.
    pub(crate) fn suited_to(&self, is_dir: bool) -> Self {
        let passes_on = |it: &Entry| is_dir && it.flags & (FILE_INHERIT | DIRECTORY_INHERIT) != 0;
        let kept = self.0.iter().filter(|it| it.is_effective() || passes_on(it));
        Self(
            kept.map(|it| Entry { flags: if passes_on(it) { it.flags } else { 0 }, ..*it })
                .collect(),
        )
    }
}

impl Entry {
    fn inherited(self, is_dir: bool) -> Option<Self> {
        let has = |flag| self.flags & flag != 0;
        let flags = match (is_dir, has(DIRECTORY_INHERIT), has(NO_PROPAGATE)) {
            (false, ..) => has(FILE_INHERIT).then_some(0)?,
            (true, true, true) => 0,
            (true, true, false) => self.flags & !INHERIT_ONLY,
            (true, false, true) => return None,
            (true, false, false) => has(FILE_INHERIT).then_some(FILE_INHERIT | INHERIT_ONLY)?,
        };
        Some(Self { flags, ..self })
    }
}
