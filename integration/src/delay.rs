//! A distant port. The kernel may lack netem, so packets go through VDE's `wirefilter`.

use std::process::Stdio;

use crate::{Port, Process, Scratch, wait_until};

pub struct Delay {
    _processes: [Process; 2],
    _sockets: Scratch,
}

impl Delay {
    pub(crate) fn new(port: &Port, one_way_ms: u32) -> Self {
        let (device, sockets) = (port.device(), Scratch::new());
        let [bridge, near, far] = ["bridge", "near", "far"].map(|part| format!("{device}{part}"));
        port.switch.ip(&format!("link add {bridge} up type bridge mcast_snooping 0"));
        port.switch.ip(&format!("link set {device} master {bridge}"));
        for (tap, master) in [(&near, &*bridge), (&far, "switch")] {
            port.switch.ip(&format!("tuntap add {tap} mode tap"));
            port.switch.ip(&format!("link set {tap} master {master} up"));
        }
        // Both programs end when their input does.
        let spawn = |program: &str, arguments: &[&str]| {
            Process::spawn(
                port.switch
                    .command(program)
                    .args(arguments)
                    .stdin(Stdio::piped())
                    .stdout(Stdio::null())
                    .stderr(Stdio::null()),
            )
        };
        let hub = sockets.join("hub").display().to_string();
        let first = spawn("vde_switch", &["--hub", "--tap", &near, "--sock", &hub]);
        wait_until("the hub is there", || sockets.join("hub/ctl").exists());
        let second = spawn(
            "wirefilter",
            &["-v", &format!("{hub}:tap://{far}"), "-d", &one_way_ms.to_string()],
        );
        Self { _processes: [first, second], _sockets: sockets }
    }
}
