//! Who may do what to a file, and whom the server takes a caller for.

use integration::{Network, Scratch, Version};

use crate::rig::{Rig, Setup, allowing, run_in, trusting};

on_every_setup!(modes_apply_to_the_callers_user_and_groups);

fn modes_apply_to_the_callers_user_and_groups(setup: Setup) {
    let rig = Rig::new(setup);
    rig.on_server(
        "echo secret >f; chown 1000:2000 f; chmod 640 f
         mkdir -m 700 closed; touch closed/f
         mkdir -m 1777 sticky",
    );
    rig.on_client(
        "as 1000 sh -c 'echo more >>f'
         as 1001:2000 cat f
         as 1002:1002:5,2000 cat f
         refused 'Permission denied' as 1001:2000 truncate -s 0 f
         refused 'Permission denied' as 1003 cat f
         refused 'Permission denied' as 1000 rm -f f
         refused 'Permission denied' as 1000 ls closed
         refused 'Permission denied' as 1000 cat closed/f
         refused 'not permitted' as 1001:2000 chmod 666 f
         refused 'not permitted' as 1000 chown 1001 f
         refused 'not permitted' as 1000 chgrp 3000 f
         as 1000:1000:3000 chgrp 3000 f
         as 1000:1500 touch sticky/mine
         refused 'not permitted' as 1001 rm -f sticky/mine",
    );
    assert_eq!(
        rig.on_server("stat -c '%u:%g %a %s' f sticky/mine"),
        "1000:3000 640 12\n1000:1500 644 0"
    );
}

/// An export that anyone may write to, with a file that only root may read.
fn shared_dir() -> Scratch {
    let dir = Scratch::new();
    run_in(
        &dir,
        "chmod 777 .; echo public >public; chmod 666 public; echo secret >secret; chmod 660 secret",
    );
    dir
}

#[test]
fn root_is_squashed_by_default() {
    let rig = Rig::start(shared_dir(), |daemon| daemon.allow(Network::IPV4_SUBNET))
        .mounted(Version::V4_2);
    rig.on_client(
        "refused 'Permission denied' cat secret
         refused 'Permission denied' as 1000:0 cat secret
         refused 'Permission denied' as 1000:1000:0 cat secret
         touch by-root; as 1000 touch by-user
         refused 'not permitted' chown 0 by-root
         refused 'not permitted' mknod device b 8 0",
    );
    assert_eq!(rig.on_server("stat -c %u:%g by-root by-user"), "65534:65534\n1000:1000");
}

#[test]
fn all_squash_makes_everyone_the_anonymous_user() {
    let rig = Rig::start(shared_dir(), allowing("all_squash,anonuid=700,anongid=800"))
        .mounted(Version::V4_2);
    rig.on_server("chown 1000:2000 secret");
    rig.on_client(
        "touch by-root; as 1000 touch by-user
         refused 'Permission denied' as 1000:1000:2000 cat secret",
    );
    assert_eq!(rig.on_server("stat -c %u:%g by-root by-user"), "700:800\n700:800");
}

#[test]
fn auth_none_is_the_anonymous_user() {
    let rig = Rig::start(shared_dir(), allowing("no_root_squash,sec=none:sys"));
    rig.client.mount_with("sec=none", &rig.source("/local/data"), "/mnt");
    rig.on_client("same $(<public) public; refused 'Permission denied' cat secret; touch new");
    assert_eq!(rig.on_server("stat -c %u:%g new"), "65534:65534");
}

#[test]
fn a_read_only_rule_refuses_every_change() {
    let rig = Rig::start(shared_dir(), allowing("ro,no_root_squash")).mounted(Version::V4_2);
    let snapshot = "stat -c '%n %a %h %s %.9Z' . *";
    let before = rig.on_server(snapshot);
    rig.on_client(
        "same $(<public) public
         for change in 'touch new' 'mkdir new' 'mkfifo new' 'ln -s public new' 'ln public new' 'mv public new' \\
             'rm -f public' 'chmod 600 public' 'truncate -s 0 public' 'tee -a public'; do
             refused 'Read-only file system' $change
         done
         refused '' setfattr -n user.a -v 1 public",
    );
    assert_eq!(rig.on_server(snapshot), before);
}

on_every_store!(a_write_by_another_user_clears_setuid);

fn a_write_by_another_user_clears_setuid(setup: Setup) {
    let rig = Rig::new(setup);
    rig.on_server("touch f; chmod 6777 f");
    rig.on_client("as 1000 sh -c 'echo changed >>f'");
    assert_eq!(rig.on_server("stat -c %a f"), "777");
}

#[test]
fn an_ordinary_users_daemon_serves_and_owns_what_is_made() {
    const USER: u32 = 1234;
    let dir = shared_dir();
    run_in(&dir, &format!("chown {USER}:{USER} ."));
    let mut rig =
        Rig::start(dir, |daemon| trusting(daemon).user(USER)).mounted_uncached(Version::V4_2);
    rig.on_server(&format!("grep -x 'CapEff:\\s0*' /proc/{}/status", rig.daemon.pid()));
    rig.on_client(&format!(
        "as {USER} sh -c 'mkdir d; echo own >d/own'
         as 1000 sh -c 'echo guest >by-other'
         echo root >by-root
         refused 'Permission denied' cat secret
         refused 'not permitted' chown 1000 by-root"
    ));
    assert_eq!(
        rig.on_server("stat -c %u:%g d d/own by-other by-root | uniq"),
        format!("{USER}:{USER}")
    );
    assert_eq!(rig.on_server("cat d/own by-other by-root"), "own\nguest\nroot");

    // Handles need no capability either.
    let mut process = rig.client.python();
    process.run("os.chdir('/mnt/d')");
    rig.daemon.kill();
    rig.on_server("mv d moved");
    rig.daemon.start();
    assert_eq!(process.run("open('own').read()"), r"'own\n'");
}
