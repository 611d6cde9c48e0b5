//! The sequence numbers that a context has had (RFC 2203, 5.3.3.1).

/// Well above the calls that a client has in flight, which reach us in any order.
pub(super) const SIZE: u32 = 1024;

#[derive(Default)]
pub(super) struct Window {
    highest: u32,
    /// A bit for each of the last [`SIZE`] numbers, at its remainder.
    seen: [u64; (SIZE / u64::BITS) as usize],
}

impl Window {
    /// False if the number has been used, or is too old to tell.
    pub(super) fn admit(&mut self, number: u32) -> bool {
        if self.highest.saturating_sub(number) >= SIZE {
            return false;
        }
        for skipped in (self.highest + 1..=number).take(SIZE as usize) {
            self.replace(skipped, false);
        }
        self.highest = self.highest.max(number);
        !self.replace(number, true)
    }

    fn replace(&mut self, number: u32, is_seen: bool) -> bool {
        let (word, bit) =
            (&mut self.seen[(number % SIZE / u64::BITS) as usize], number % u64::BITS);
        let was_seen = *word >> bit & 1 == 1;
        *word = *word & !(1 << bit) | u64::from(is_seen) << bit;
        was_seen
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_number_passes_once_and_only_while_it_is_recent() {
        let mut window = Window::default();
        let numbers =
            [0, 0, 5, 3, 5, 3, SIZE + 3, 3, 4, 5, 9 * SIZE + 5, 8 * SIZE + 6, 8 * SIZE + 5];
        let passed = numbers.into_iter().filter(|&number| window.admit(number));
        assert_eq!(Vec::from_iter(passed), [0, 5, 3, SIZE + 3, 4, 9 * SIZE + 5, 8 * SIZE + 6]);
    }
}
