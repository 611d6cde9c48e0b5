//! What a server's host has sent.

use integration::{Server, output_of};

#[derive(Clone, Copy)]
pub(crate) struct Sent {
    pub packets: f64,
    pub bytes: f64,
}

impl Sent {
    pub(crate) fn by(server: &Server) -> Self {
        let counts = output_of(
            server.host.command("awk").args(["/eth0/ {print $11, $10}", "/proc/net/dev"]),
        );
        let mut counts = counts.split_whitespace().map(|it| it.parse().expect("not a number"));
        let [packets, bytes] = [(); 2].map(|()| counts.next().expect("no such interface"));
        Self { packets, bytes }
    }

    /// What it has more than `base`, for each of `count`.
    pub(crate) fn over(self, base: Self, count: f64) -> Self {
        Self {
            packets: (self.packets - base.packets) / count,
            bytes: (self.bytes - base.bytes) / count,
        }
    }
}
