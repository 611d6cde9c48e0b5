//! When a Linux 4.0 client may take a mount to another server.

use super::*;

const LINUX: &str = "Linux NFSv4.0 host/192.0.2.1";
const MOVED: FilesetId = FilesetId(1);
const STAYING: FilesetId = FilesetId(2);
const HOST: std::net::IpAddr = std::net::IpAddr::V4(Ipv4Addr::LOCALHOST);

impl World {
    fn probe(&mut self, peer: Peer) -> Clearance {
        self.state.probed(peer.id, self.now);
        self.state.clear_to_leave(peer.id, MOVED, self.now)
    }

    fn write_fails_with(&mut self) -> Option<Status> {
        self.state.heard_on((CONNECTION, HOST), true, self.now)
    }

    fn hurried(&mut self) -> Peer {
        let peer = self.join(LINUX, 0);
        assert_eq!(self.write_fails_with(), None);
        assert_eq!(self.state.lease_to_tell(HOST), LEASE);
        assert_eq!(self.probe(peer), Clearance::Refused);
        self.pass(2 * SECOND);
        assert_eq!(self.write_fails_with(), Some(Status::StaleClientid));
        assert_eq!(self.state.begin_renewal(peer.id, self.now), Err(Status::CbPathDown));
        assert_eq!(self.state.lease_to_tell(HOST), Duration::ZERO);
        self.pass(5 * SECOND);
        peer
    }
}

#[test]
fn a_busy_client_leaves_only_while_its_renewal_is_held() {
    let mut world = World::new();
    let peer = world.hurried();
    assert_eq!((world.write_fails_with(), world.probe(peer)), (None, Clearance::Refused));
    world.pass(5 * SECOND);
    assert_eq!(world.state.begin_renewal(peer.id, world.now), Ok(true));
    assert_eq!(world.write_fails_with(), Some(Status::LeaseMoved));
    assert_eq!(world.probe(peer), Clearance::Given);
    world.pass(9 * SECOND);
    assert_eq!(world.state.renewal_hold(peer.id, world.now), Ok(true));
    world.pass(SECOND);
    assert_eq!(world.state.renewal_hold(peer.id, world.now), Ok(false));
}

#[test]
fn an_idle_clients_probe_waits_for_its_next_renewal() {
    let mut world = World::new();
    let peer = world.hurried();
    assert_eq!(world.state.begin_renewal(peer.id, world.now), Ok(true));
    world.pass(2 * SECOND);
    assert_eq!(world.state.renewal_hold(peer.id, world.now), Err(Status::LeaseMoved));
    assert_eq!(world.probe(peer), Clearance::Soon);
    world.pass(5 * SECOND);
    assert_eq!(world.state.begin_renewal(peer.id, world.now), Ok(true));
    assert_eq!(world.probe(peer), Clearance::Given);
}

#[test]
fn another_mount_that_stays_is_guard_enough() {
    let mut world = World::new();
    let peer = world.join(LINUX, 0);
    for (stays, pause, expected) in [
        (STAYING, Duration::ZERO, Clearance::Given),
        (STAYING, 3 * SECOND, Clearance::Refused),
        (MOVED, Duration::ZERO, Clearance::Refused),
    ] {
        world.state.probed_and_stays(peer.id, stays, world.now);
        world.pass(pause);
        assert_eq!(world.probe(peer), expected);
    }
}

#[test]
fn other_clients_leave_at_once() {
    let mut world = World::new();
    for peer in [world.join("FreeBSD", 0), world.join("Linux NFSv4.2 host", 2)] {
        assert_eq!(world.probe(peer), Clearance::Given);
    }
}
