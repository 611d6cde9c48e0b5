//! The README's commands as they are printed.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use integration::{Network, Process, Scratch, binary, output_of, package_file};

/// The first block of commands under a heading of the README.
fn commands_under(heading: &str) -> Vec<String> {
    let readme = fs::read_to_string(package_file("../README.md")).unwrap();
    let section = readme.lines().skip_while(|line| *line != heading);
    let block = section
        .skip_while(|line| !line.starts_with("    "))
        .map_while(|line| line.strip_prefix("    "));
    block.map(|line| line.split(" #").next().unwrap().trim().to_owned()).collect()
}

#[test]
fn the_readmes_cell_of_three_fails_over() {
    let (network, dir) = (Network::new(), Scratch::new());
    let (hosts, mut daemons, mut token) =
        (["a", "b", "c"].map(|it| (it, network.host(it))), Vec::new(), String::new());
    let guest = network.guest();
    let path = format!("{}:/usr/bin:/bin", binary("glamourd").parent().unwrap().display());
    for line in commands_under("## A cell of three") {
        let (machine, line) = line.split_once("$ ").unwrap();
        let Some((name, host)) = hosts.iter().find(|it| it.0 == machine) else {
            guest.run(line);
            continue;
        };
        let mut shell = host.command("sh");
        shell.env("PATH", &path).env("GLAMOUR_STATE", dir.join(name)).stdin(Stdio::null());
        if line.starts_with("glamourd") {
            let (output, input) = std::io::pipe().unwrap();
            shell.args(["-c", &format!("exec {}", line.replace("TOKEN", &token))]);
            daemons.push(Process::spawn(shell.stdout(input).stderr(Stdio::null())));
            drop(shell);
            assert!(BufReader::new(output).lines().next().unwrap().unwrap().starts_with("ready"));
        } else {
            token = output_of(shell.args(["-ec", line])).trim().into();
        }
    }
    guest.run("echo before >/mnt/home/f");
    drop(daemons.remove(0));
    assert_eq!(guest.run("echo after >>/mnt/home/f; forget; cat /mnt/home/f"), "before\nafter");
}
