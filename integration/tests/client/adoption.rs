//! Taking over from another maker's NFS server, step by step as `docs/adopting.md` has it.

use integration::{Cell, Ganesha, Scratch, Version, binary, quote};

use crate::records::{Records, check_records};
use crate::rig::{opener, run_in};

const SURVEY: &str = "find . -mindepth 1 ! -name records -printf '%p %i %y %m %U:%G %n %T@ %l\\n' | sort; cat ann/notes; cksum big";

/// The machine that mounts the old server is a guest, since only a guest has an NFS client.
#[test]
fn a_kernel_mount_of_an_old_server_is_promoted_and_then_migrated() {
    let (cell, old_files) = (Cell::new(1), Scratch::new());
    run_in(
        &old_files,
        "mkdir -m 700 ann; echo private >ann/notes; chown -R 1000:1000 ann; ln ann/notes ann/also; ln -s ann/notes link; head -c 2M /dev/urandom >big",
    );
    let old_host = cell.network.host("old");
    let old_server = Ganesha::start(&old_host, old_files.path());
    let (bridge, client) = (cell.network.guest(), cell.network.guest());
    bridge.mount_with("vers=4.1,actimeo=1", &format!("{}:/export", old_host.ipv4()), "/mnt/old");
    let (admin, program) = (cell["a"].admin(), bridge.give(&binary("glamourd")));
    let flags = format!(
        "--name bridge --listen {} --join {}",
        bridge.port().ipv4(),
        admin.run("server invite")
    );
    let mut daemon =
        bridge.spawn(&format!("exec {} --state /run/test/state {flags}", quote(program)));
    assert!(daemon.read_line().starts_with("ready"));

    admin.run("promote home --dir /mnt/old --on bridge --at /home");
    client.mount(Version::V4_2, &cell["a"].source("/example"), "/mnt");
    let mut holder = opener(&client, "/mnt/home/big");
    let mut unmoved = opener(&bridge, "/mnt/old/big");
    holder.run("lock(f)");
    assert_eq!(unmoved.errno("lock(f)"), "EAGAIN");
    holder.run("unlock(f)");
    unmoved.run("lock(f)");
    assert_eq!(holder.errno("lock(f)"), "EAGAIN");
    holder.run("os.close(f)");
    unmoved.run("os.close(f)");
    let before = client.run(&format!("cd /mnt/home; {SURVEY}"));
    let mut writer = Records::start(&client, "write", "/mnt/home/records");

    let begun = admin.attempt("--no-wait migrate home a --hold");
    let said = String::from_utf8_lossy(&[begun.stderr, begun.stdout].concat()).into_owned();
    assert!(
        said.contains("direct writes to /mnt/old on bridge will no longer be served"),
        "{said}"
    );
    let job = said.split_whitespace().last().unwrap().parse().unwrap();
    eprint!("{said}");
    admin.job_when(job, "is held", |job| job["held"] == true);
    for command in [
        &format!("job show {job}"),
        &format!("job cutover {job}"),
        "server drain bridge",
        "server remove bridge",
    ] {
        eprintln!("$ glamour-admin {command}\n{}", admin.run(command));
    }
    drop(daemon);
    bridge.run("umount /mnt/old");
    drop(old_server);

    writer.goes_on();
    check_records(&client, "/mnt/home/records", &writer.stop());
    assert_eq!(client.run(&format!("forget; cd /mnt/home; {SURVEY}")), before);
    assert_eq!(admin.run("check home"), "no damage found");
}

/// Linux's own server gives the names, from the same guest that is the bridge.
#[test]
fn an_acl_with_names_is_adopted_whole_or_not_at_all() {
    let cell = Cell::new(1);
    let mut bridge = cell.network.guest();
    bridge.never_reuse();
    bridge.run(
        r"printf '[General]\nDomain = example.test\n[Mapping]\nNobody-Group = nogroup\n' >/etc/idmapd.conf
          echo staffers:x:2000: >>/etc/group; cp /etc/passwd passwd
          echo ann:x:1500:1500::/:/bin/sh | tee -a passwd >>/etc/passwd
          echo bob:x:1501:1501::/:/bin/sh >>/etc/passwd
          mount --mkdir -t tmpfs -o mode=755 old /srv/old; cd /srv/old; echo secret | tee shared odd >open
          chmod 600 shared odd; setfacl -m u:ann:r shared; setfacl -m g:staffers:- open; setfacl -m u:bob:r odd
          modprobe nfsd; echo N >/sys/module/nfsd/parameters/nfs4_disable_idmapping
          mount -t nfsd nfsd /proc/fs/nfsd; mount --mkdir -t rpc_pipefs rpc_pipefs /run/rpc_pipefs
          mkdir -p /var/lib/nfs/v4recovery; touch /var/lib/nfs/etab
          exportfs -o rw,no_root_squash,no_subtree_check,fsid=0 127.0.0.1:/srv/old
          { rpc.mountd -N 3; rpc.nfsd -N 3 -H 127.0.0.1 2; rpc.idmapd -S -p /run/rpc_pipefs; } </dev/null &>/dev/null
          echo Y >/proc/fs/nfsd/v4_end_grace",
    );
    bridge.mount_with("vers=4.1,actimeo=1", "127.0.0.1:/", "/mnt/old");
    bridge.run("nfs4_getfacl /mnt/old/shared | grep -c ann@example.test");
    // The daemon knows ann, and not bob.
    let (admin, program) = (cell["a"].admin(), quote(bridge.give(&binary("glamourd"))));
    let (address, token) = (bridge.port().ipv4(), admin.run("server invite"));
    let mut daemon = bridge.spawn(&format!(
        "exec unshare --mount sh -c \"mount --bind passwd /etc/passwd && exec {program} \
         --state /run/test/state --name bridge --listen {address} --join {token}\""
    ));
    assert!(daemon.read_line().starts_with("ready"));
    admin.run("promote home --dir /mnt/old --on bridge --at /home");

    admin.refused("migrate home a", r#"/odd: its ACL names "bob@example.test""#);
    admin.refused("dump home", "bob@example.test");
    bridge.run("rm /mnt/old/odd");
    admin.run("migrate home a");
    drop(daemon);
    bridge.mount(Version::V4_2, &cell["a"].source("/example/home"), "/mnt/new");
    bridge.run(
        "cd /mnt/new; as 1500 cat shared; refused denied as 1501 cat shared
         as 1501 cat open; refused denied as 1501:1501:2000 cat open
         cd /; umount /mnt/old; rpc.nfsd 0",
    );
}
