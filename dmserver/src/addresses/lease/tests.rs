//! Five servers in virtual time, with late and lost messages, clock drift, restarts and a cell that
//! moves the address and changes its guardians at random.

use nfs4d::ServiceId;

use super::*;

const SERVERS: u64 = 5;
const STEP_MS: u64 = 20;

enum Message {
    Claim { claim: Claim, asked: Time },
    Grant { asked: Time },
    Release,
}

struct Letter {
    arrives_ms: u64,
    from: usize,
    to: usize,
    run: u64,
    term: u64,
    message: Message,
}

struct Server {
    lease: Lease,
    /// Its place in the cell's history.
    knows: usize,
    /// A message that was sent for an earlier run is lost with its connection.
    run: u64,
    speed_percent: u64,
}

struct World {
    random: u64,
    now_ms: u64,
    history: Vec<ServiceAddress>,
    servers: Vec<Server>,
    in_flight: Vec<Letter>,
    /// A planted bug: every claim says that it is established.
    is_flawed: bool,
}

fn id(index: usize) -> ServerId {
    ServerId(index as u64)
}

fn first_record() -> ServiceAddress {
    let (cidr, guardians) = ("192.0.2.50".parse().unwrap(), (0..3).map(id).collect());
    ServiceAddress {
        cidr,
        id: ServiceId(1),
        home: id(0),
        holder: id(0),
        term: 1,
        last_term: None,
        guardians,
    }
}

impl World {
    fn new(seed: u64, is_flawed: bool) -> Self {
        let server = |index| Server {
            lease: Lease::new(ServerId(index), first_record(), Time(0)),
            knows: 0,
            run: 0,
            speed_percent: 100 + (seed + 5 * index) % 11,
        };
        let (random, servers) =
            (seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1, (0..SERVERS).map(server).collect());
        Self {
            random,
            now_ms: 0,
            history: vec![first_record()],
            servers,
            in_flight: Vec::new(),
            is_flawed,
        }
    }

    fn below(&mut self, limit: u64) -> u64 {
        self.random ^= self.random << 13;
        self.random ^= self.random >> 7;
        self.random ^= self.random << 17;
        self.random % limit
    }

    fn clock(&self, at: usize) -> Time {
        Time(self.now_ms * self.servers[at].speed_percent / 100)
    }

    fn is_holding(&self, at: usize) -> bool {
        self.servers[at].lease.claim(self.clock(at)).is_some_and(|claim| claim.is_holding)
    }

    fn send(&mut self, from: usize, to: usize, term: u64, message: Message) {
        let delay_ms = if self.below(8) == 0 { self.below(2500) } else { 0 };
        if self.below(5) > 0 {
            let (arrives_ms, run) = (self.now_ms + delay_ms, self.servers[to].run);
            self.in_flight.push(Letter { arrives_ms, from, to, run, term, message });
        }
    }

    fn change_the_cell(&mut self) {
        let (mut next, chosen) =
            (self.history[self.history.len() - 1].clone(), ServerId(self.below(SERVERS)));
        let holder = next.holder.0 as usize;
        let may_propose =
            self.is_holding(holder) && self.servers[holder].knows + 1 == self.history.len();
        match self.below(100) {
            0 => (next.holder, next.term) = (chosen, next.term + 1),
            1..4 if may_propose && !next.guardians.contains(&chosen) => {
                _ = next.guardians.insert(chosen)
            }
            1..4 if may_propose && next.guardians.len() > 1 => _ = next.guardians.remove(&chosen),
            _ => return,
        }
        self.history.push(next);
    }

    fn act(&mut self, at: usize) {
        let (now, event) = (self.clock(at), self.below(400));
        let server = &mut self.servers[at];
        if event == 0 {
            (server.lease, server.run) =
                (Lease::new(id(at), self.history[server.knows].clone(), now), server.run + 1);
        } else if event < 20 {
            server.knows = self.history.len() - 1;
            server.lease.learn(self.history[server.knows].clone(), now);
        } else if event < 120 {
            let (claim, term) = (server.lease.claim(now), server.lease.record().term);
            for to in 0..SERVERS as usize {
                self.send(
                    at,
                    to,
                    term,
                    claim.map_or(Message::Release, |claim| Message::Claim { claim, asked: now }),
                );
            }
        }
    }

    fn deliver(&mut self) {
        let now_ms = self.now_ms;
        for Letter { from, to, run, term, message, .. } in
            Vec::from_iter(self.in_flight.extract_if(.., |it| it.arrives_ms <= now_ms))
        {
            let (now, server) = (self.clock(to), &mut self.servers[to]);
            match message {
                _ if run != server.run => {}
                Message::Release => server.lease.hear_release(id(from), term),
                Message::Grant { asked } => server.lease.hear_grant((id(from), term), asked),
                Message::Claim { mut claim, asked } => {
                    claim.is_established |= self.is_flawed;
                    if server.lease.hear_claim((id(from), term), claim, now) {
                        self.send(to, from, term, Message::Grant { asked });
                    }
                }
            }
        }
    }

    /// How many steps had one holder. `None` if one had two.
    fn run(mut self) -> Option<usize> {
        let mut held_steps = 0;
        while self.now_ms < 30_000 {
            self.now_ms += STEP_MS;
            self.change_the_cell();
            (0..SERVERS as usize).for_each(|at| self.act(at));
            self.deliver();
            held_steps += Some((0..SERVERS as usize).filter(|&at| self.is_holding(at)).count())
                .filter(|&count| count < 2)?;
        }
        Some(held_steps)
    }
}

#[test]
fn two_servers_never_hold_an_address_at_once() {
    let run = |seed| World::new(seed, false).run().unwrap_or_else(|| panic!("seed {seed}"));
    assert!((0..200).map(run).sum::<usize>() > 200 * 500);
}

#[test]
fn the_simulation_finds_a_guardian_that_breaks_its_promise() {
    assert!((0..200).any(|seed| World::new(seed, true).run().is_none()));
}

#[test]
fn one_guardian_alone_does_not_give_the_holder_up() {
    let (mut lease, late) = (Lease::new(id(1), first_record(), Time(0)), Time(5000));
    assert!(!lease.is_missed_by_majority(late));
    lease.hear_report((id(2), 1), true, late);
    assert!(lease.is_missed_by_majority(late));
    lease.hear_claim((id(0), 1), Claim { is_established: true, is_holding: true }, late);
    assert!(!lease.is_missed_by_majority(late));
}
