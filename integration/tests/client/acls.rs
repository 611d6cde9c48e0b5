//! Access control lists, and who a caller is taken for.

use integration::{Kernel, Scratch, Version};

use crate::rig::{Rig, Setup, Store, allowing, run_in};

on_every_store!(managed: nfs4_setfacl_grants_denies_and_passes_on_and_every_copy_keeps_it);

fn nfs4_setfacl_grants_denies_and_passes_on_and_every_copy_keeps_it(setup: Setup) {
    let rig = Rig::new(setup);
    rig.on_client(
        r#"umask 022; mkdir team; echo secret >team/closed; echo open >open; chmod 600 team/closed
        nfs4_setfacl -a A::7:r team/closed; nfs4_setfacl -a D:g:20:r open
        nfs4_setfacl -a A:fdg:30:rwaxD team
        as 8:8:30 bash -c 'echo shared >team/made'
        as 8:8:30 install -m 600 /dev/null team/private
        same "$(stat -c %a team/closed team/made)" $'600\n644'
        none=$(getfattr -d team/closed); same "$none" ''
        refused 'not permitted' as 7 nfs4_setfacl -a A::7:w team/closed"#,
    );
    let holds = r#"same "$(as 7 cat team/closed)" secret; refused denied as 8 cat team/closed
        refused denied as 7:7:20 cat open; as 7 cat open
        as 9:9:30 cat team/made; refused denied as 9:9:30 cat team/private"#;
    rig.on_client(&format!(
        "{holds}; as 9:9:30 tee -a team/made <<<more; refused denied as 9 rm -f team/made"
    ));

    let archive = rig.dir.join("data.tar");
    std::fs::write(&archive, rig.daemon.admin().attempt("dump data").stdout).unwrap();
    for (dir, flags) in [("with", "--acls --xattrs"), ("without", "")] {
        let dir = rig.dir.join(dir);
        std::fs::create_dir(&dir).unwrap();
        run_in(&dir, &format!("tar {flags} --numeric-owner -xpf ../data.tar"));
        run_in(&dir, if flags.is_empty() { "refused denied as 7:7:20 cat open" } else { holds });
    }
    for command in [
        "snapshot data@then",
        "fork data@then fork --at /fork",
        "replica data ro --at /ro",
        "create loaded --at /loaded",
    ] {
        rig.admin(command);
    }
    let mut load = rig.daemon.admin().command("load loaded --yes");
    assert!(load.stdin(std::fs::File::open(archive).unwrap()).status().unwrap().success());
    rig.on_client(
        r#"chmod 600 team/closed; refused denied as 7 cat team/closed
        nfs4_setfacl -s A::OWNER@:rwax,A::EVERYONE@:r open; same "$(stat -c %a open)" 744"#,
    );
    rig.client.mount(Version::V4_0, &rig.source("/local"), "/mnt/team");
    for copy in ["data/.snapshot/then", "fork", "ro", "loaded"] {
        rig.on_client(&format!("cd team/{copy}; {holds}"));
    }
}

#[test]
fn posix_acls_are_honoured_in_place_and_a_migration_widens_nothing() {
    let rig = Rig::new(Version::V4_2);
    rig.on_server(
        "chmod 755 .; mkdir -m 700 team; echo secret >file; chown 5:20 file team
        setfacl -m u:7:rw,g::-,o::- file; setfacl -m u:7:rwx,u:8:rwx,d:u:7:rw,d:u:8:rw,d:g::-,d:o::- team",
    );
    let holds = |name| {
        format!(
            "forget; umask 022; as 7 tee -a file <<<more; refused denied as 6:20 cat file
            as 7 touch team/{name}; as 8 tee team/{name} <<<shared
            same $(stat -c %a team/{name} | cut -c3) 0; refused denied as 6:20 ls team"
        )
    };
    rig.on_client(&holds("before"));
    rig.admin("migrate data server");
    rig.on_client(&holds("after"));
    rig.on_client("chmod u+x file; as 7 cat file; refused denied as 6:20 cat file");
}

#[test]
fn the_server_can_supply_the_groups_and_map_the_numbers() {
    let names = Scratch::new();
    let groups = (2000..2040).map(|gid| format!("g{gid}:x:{gid}:ann\n"));
    std::fs::write(names.join("group"), String::from_iter(groups)).unwrap();
    std::fs::write(names.join("passwd"), "ann:x:1001:1001::/:/bin/sh\n").unwrap();
    let rig = Rig::start_with(Kernel::V6_12, Store::InPlace, Scratch::new(), |daemon| {
        let daemon = daemon
            .seeing(names.join("group"), "/etc/group")
            .seeing(names.join("passwd"), "/etc/passwd");
        allowing("manage_gids,no_root_squash")(daemon)
    })
    .mounted_uncached(Version::V4_1);
    rig.on_server("chmod 777 .; umask 037; touch last claimed old; chgrp 2039 last; chgrp 77 claimed; chown 5000:6000 old");
    rig.on_client(
        "as 1001 cat last; refused denied as 1001:1001:77 cat claimed; as 4242:4242:77 cat claimed",
    );

    rig.admin("set data uid_map=1000:5000:10 gid_map=100:6000");
    rig.daemon.admin().refused("set data uid_map=1000:0", "root is always itself");
    assert_eq!(rig.daemon.admin().json("show data")["uid_map"], "1000:5000:10");
    rig.on_client(
        "same $(stat -c %u:%g old) 1000:100; as 1000 cat old; refused denied as 5000:6000 cat old
        as 1003:100 touch new; chown 1009 last; refused Invalid chown 5000 last",
    );
    assert_eq!(rig.on_server("stat -c %u:%g new last"), "5003:6000\n5009:2039");
}
