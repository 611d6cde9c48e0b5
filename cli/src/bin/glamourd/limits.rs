//! `--limit`: the bounds on clients that a site may need to move.

use std::str::FromStr;
use std::time::Duration;

use nfs4d::HostLimits;
use onc_rpc::Limits;

type Setter = fn(&mut Bounds, usize);

const KEYS: [(&str, Setter); 5] = [
    ("connections", |it, value| it.rpc.connections = value),
    ("connections-per-host", |it, value| it.rpc.connections_per_host = value),
    ("clients-per-host", |it, value| it.host.clients = value),
    ("opens-per-host", |it, value| it.host.state = value),
    ("stall-seconds", |it, value| {
        (it.rpc.record_timeout, it.rpc.write_timeout) =
            [Duration::from_secs(value as u64); 2].into()
    }),
];

#[derive(Clone, Copy, Debug)]
pub(crate) struct Limit(Setter, u32);

pub(crate) struct Bounds {
    pub rpc: Limits,
    pub host: HostLimits,
}

impl Bounds {
    pub(crate) fn with(given: &[Limit]) -> Self {
        let usual = Limits::default();
        let buffered_bytes_per_host = usual.buffered_bytes / 4;
        let rpc = Limits {
            connections: 8192,
            connections_per_host: 1024,
            buffered_bytes_per_host,
            ..usual
        };
        let mut bounds = Self { rpc, host: HostLimits::default() };
        given.iter().for_each(|&Limit(set, value)| set(&mut bounds, value as usize));
        bounds
    }
}

impl FromStr for Limit {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (key, value) =
            text.split_once('=').ok_or("write KEY=NUMBER, as in connections=2000")?;
        let Some(&(_, set)) = KEYS.iter().find(|it| it.0 == key.trim()) else {
            return Err(format!(
                "{key:?} is not a limit; there are {}",
                KEYS.map(|it| it.0).join(", ")
            ));
        };
        let number = value.trim().parse().ok().filter(|&it| it > 0);
        number
            .map(|it| Self(set, it))
            .ok_or_else(|| format!("{value:?} is not a number from 1 to {}", u32::MAX))
    }
}
