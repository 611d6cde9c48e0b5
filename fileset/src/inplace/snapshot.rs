//! The names of a directory within a window of cookies, sorted and packed.

use crate::Cookie;

/// An allocation of this size is mapped by itself, whatever glibc's threshold has grown to. So
/// only the part that is used takes memory, and all of it goes back to the system afterwards.
const MAPPED_BYTES: usize = 33 << 20;

pub(super) struct Snapshot {
    /// The window holds every name whose cookie is above `after` and at most `last`.
    after: Cookie,
    last: Cookie,
    slots: Vec<Slot>,
    /// Each name is its length in one byte, and then its bytes.
    names: Vec<u8>,
}

#[derive(Clone, Copy)]
#[repr(C, packed(4))]
struct Slot {
    cookie: Cookie,
    offset: u32,
}

impl Slot {
    fn cookie(&self) -> Cookie {
        self.cookie
    }

    fn name<'a>(&self, names: &'a [u8]) -> &'a [u8] {
        let offset = self.offset as usize;
        &names[offset + 1..][..names[offset].into()]
    }
}

impl Snapshot {
    const END: Cookie = Cookie(i64::MAX as u64);

    pub(super) fn new(after: Cookie) -> Self {
        Self { after, last: Self::END, slots: Vec::new(), names: Vec::new() }
    }

    pub(super) fn size_bytes(&self) -> usize {
        size_of_val(self.slots.as_slice()) + self.names.len()
    }

    /// Whether a listing that has got as far as `cookie` can go on in this window.
    pub(super) fn continues(&self, cookie: Cookie) -> bool {
        self.after <= cookie && (cookie < self.last || self.last == Self::END)
    }

    /// What the next window starts after, if there is one.
    pub(super) fn next_window(&self) -> Option<Cookie> {
        (self.last != Self::END).then_some(self.last)
    }

    pub(super) fn entries_after(&self, cookie: Cookie) -> impl Iterator<Item = (Cookie, &[u8])> {
        let first = self.slots.partition_point(|slot| slot.cookie() <= cookie);
        self.slots[first..].iter().map(|slot| (slot.cookie(), slot.name(&self.names)))
    }

    /// Leaves out a name that is outside the window, or longer than any that a client can use.
    pub(super) fn add(&mut self, name: &[u8]) {
        let cookie = Cookie::of(name);
        if let Ok(length) = u8::try_from(name.len())
            && self.after < cookie
            && cookie <= self.last
        {
            self.slots.push(Slot { cookie, offset: self.names.len() as u32 });
            self.names.push(length);
            self.names.extend_from_slice(name);
        }
    }

    pub(super) fn expect_many(&mut self) {
        self.slots.reserve(MAPPED_BYTES / size_of::<Slot>());
        self.names.reserve(MAPPED_BYTES);
    }

    /// Ends the window earlier, until it fits. Only for a snapshot that is not yet sorted.
    pub(super) fn narrow_to(&mut self, size_bytes: usize) {
        while self.size_bytes() > size_bytes && self.last.0 - self.after.0 > 4 {
            // Cookies are spread evenly, so this drops about a quarter of the names.
            self.last.0 -= (self.last.0 - self.after.0) / 4;
            self.slots.retain(|slot| slot.cookie() <= self.last);
            self.compact();
        }
    }

    pub(super) fn sort(&mut self) {
        let names = &self.names;
        self.slots.sort_unstable_by(|a, b| {
            a.cookie().cmp(&b.cookie()).then_with(|| a.name(names).cmp(b.name(names)))
        });
        // A name that was removed and made again during the reading may have come twice.
        self.slots.dedup_by(|a, b| a.cookie() == b.cookie() && a.name(names) == b.name(names));
        self.slots.shrink_to_fit();
        self.names.shrink_to_fit();
    }

    fn compact(&mut self) {
        let mut end = 0;
        for slot in &mut self.slots {
            let (start, length) = (slot.offset as usize, 1 + slot.name(&self.names).len());
            self.names.copy_within(start..start + length, end);
            slot.offset = end as u32;
            end += length;
        }
        self.names.truncate(end);
    }
}
