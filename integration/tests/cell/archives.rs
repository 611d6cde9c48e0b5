//! `dump` and `load`, against GNU tar and bsdtar.

use integration::{Daemon, Scratch, binary, quote, run_in};

/// A tree with all that an archive must keep, in `tree`.
const MAKE_TREE: &str = r#"
    mkdir -p tree/dir/empty; cd tree
    long=$(printf %0200d 1)/$(printf %0200d 2); mkdir -p $long; echo deep >$long/f
    head -c 3000001 /dev/urandom >dir/random; : >nothing
    echo shared >first; ln first dir/second; ln $long/f far
    ln -s ../first dir/soft; ln -s $long/f long-link; mkfifo fifo; mknod null c 1 3
    echo bytes >$'\xb2\xe2 and\nnewline'
    truncate -s 1G sparse hollow
    for at in {1..30}; do echo island | dd of=sparse bs=1M seek=$((at * 33)) conv=notrunc status=none; done
    setfattr -n user.binary -v 0x000aff0a3d first; setfattr -n user.note -v hello dir
    chown -h 70000:80000 dir/soft first; chown 3000000:3000000 nothing; chmod 4751 first; chmod 3770 dir; chmod 750 .
    find . -depth -exec touch -h -d @1700000000.123456789 {} +; touch -d @-86400 nothing
    cd ..
"#;

/// `facts DIR`, and `admin` for the daemon's `glamour-admin`.
fn script(daemon: &Daemon, scratch: &Scratch, body: &str) -> String {
    let functions = format!(
        r#"export LC_ALL=C.UTF-8
        admin() {{ {} --state {} "$@"; }}
        facts() (
            cd $1
            find . -exec stat -c "%N %A %h %u:%g %t,%T ${{TIME:-%.9Y}}" {{}} + | sort
            find . -type f -size -100M -exec cksum {{}} + | sort
            stat -c %s sparse hollow; test $(du -k sparse | cut -f1) -lt 4096; cmp sparse ../tree/sparse
            [ -n "${{PLAIN:-}}" ] || getfattr -d -e hex first dir
        )"#,
        quote(binary("glamour-admin")),
        quote(daemon.state_dir()),
    );
    run_in(scratch, &format!("{functions}\n{body}"))
}

#[test]
fn every_dialect_loads_and_both_programs_unpack_the_dump() {
    let (daemon, scratch) = (Daemon::on_loopback().start(), Scratch::new());
    script(&daemon, &scratch, MAKE_TREE);
    let gnu = "tar --xattrs --numeric-owner --warning=no-timestamp -xp";
    for (index, (pack, unpack, settings)) in [
        ("tar --format=pax --xattrs -S", gnu, ""),
        ("tar --format=pax --xattrs -S --sparse-version=0.0", gnu, ""),
        ("tar --format=pax --xattrs -S --sparse-version=0.1", gnu, ""),
        ("tar --format=gnu -S", gnu, "PLAIN=1 TIME=%Y"),
        // bsdtar leaves the time of the directory that it unpacks into.
        ("bsdtar --format=pax", "bsdtar --numeric-owner -xp", "SKIP=1"),
        ("bsdtar", gnu, "TIME=-"),
    ]
    .into_iter()
    .enumerate()
    {
        let body = format!(
            "{settings}
             {pack} -C tree -cf in.tar . 2>/dev/null; admin create f{index}; admin load f{index} <in.tar
             rm -rf out; mkdir out; admin dump f{index} | {unpack} -C out -f -
             [ -z \"${{SKIP:-}}\" ] || touch -r tree out
             facts tree >expected; facts out >found; diff -a expected found >&2
             test $(admin dump f{index} | wc -c) -lt 6000000"
        );
        println!("{pack}");
        script(&daemon, &scratch, &body);
    }
    assert_eq!(daemon.admin().run("check"), "no damage found");
}

#[test]
fn a_path_that_escapes_and_an_archive_that_is_not_whole_are_refused() {
    let (daemon, scratch) = (Daemon::on_loopback().start(), Scratch::new());
    script(
        &daemon,
        &scratch,
        r#"admin create data; mkdir outside; head -c 100000 /dev/urandom >f; ln f g; ln -s $PWD/outside link
         load() { admin load data --yes <$1; }
         tar -cf good.tar f
         tar -cPf up.tar --transform 's|^|a/../../|' f;       refused 'leads out of the fileset' load up.tar
         tar -cPf absolute.tar $PWD/f;                        refused 'leads out of the fileset' load absolute.tar
         tar -cPf hard.tar --transform 's|^f$|../f|RSh' f g;  refused 'leads out of the fileset' load hard.tar
         tar -cf soft.tar link --transform 's|^f$|link/f|' f; refused 'which is not a directory' load soft.tar
         same "$(ls outside)" ''
         head -c 50000 good.tar >cut.tar;                     refused 'f: the archive is cut short' load cut.tar
         head -c 100864 good.tar >unended.tar;                refused 'cut short' load unended.tar
         gzip <good.tar >good.tgz;                            refused 'pipe it through zcat' load good.tgz
         refused 'create other` makes one' admin load other <good.tar
         refused 'not a tar archive' load f
         refused 'not a tar archive' load /dev/null
         refused 'is not empty' admin load data <good.tar
         load good.tar; refused 'cut short' load cut.tar
         admin dump data | tar -xO ./f | cmp - f
         same "$(admin dump data | tar -t | sort | xargs)" './ ./f ./link'"#,
    );
}

#[test]
fn a_snapshot_and_a_directory_on_another_server_are_dumped_without_their_junctions() {
    let (cell, scratch) = (integration::Cell::new(2), Scratch::new());
    cell["b"].promote("plain", "/plain");
    run_in(cell["b"].dir("plain"), "mkdir sub; touch sub/f; head -c 5M /dev/urandom >big");
    let listed = script(
        &cell["a"].daemon,
        &scratch,
        "admin promote sub --path /plain/sub; admin create copy --on b
         admin dump plain | admin load copy; admin snapshot copy@one
         mkdir .snapshot; touch later .snapshot/x; tar -c later .snapshot | admin load copy --yes 2>warnings
         grep -q 'a junction is in its way' warnings
         for what in copy@one copy sub; do admin dump $what | tar -t | sort | xargs; done
         admin dump copy@one | tar -xO ./big >big",
    );
    assert_eq!(listed, "./ ./big ./origin\n./ ./big ./later ./origin\n./ ./f");
    assert_eq!(run_in(&scratch, "cksum <big"), run_in(cell["b"].dir("plain"), "cksum <big"));
}

#[test]
fn a_load_stops_when_a_promote_would_hide_the_rest_of_it() {
    let (daemon, scratch) = (Daemon::on_loopback().start(), Scratch::new());
    script(
        &daemon,
        &scratch,
        "admin create data --at /data; mkdir a; head -c 3M /dev/urandom >a/one; touch a/two; tar -cf in.tar a/one a/two
         promote() { for _ in {1..600}; do admin promote a --path /data/a 2>/dev/null && return; sleep 0.1; done; }
         slowly() { head -c 2M in.tar; promote; tail -c +2097153 in.tar; }
         refused 'junctions have changed' admin load data < <(slowly)",
    );
}

/// Files with POSIX ACLs that allow and deny, in `tree`, and `access DIR` to list who may do what.
const WITH_ACLS: &str = r#"
    access() (
        cd $1
        for who in 5:5 7:7 7:7:20 8:8 8:8:20 8:8:30 8:8:20,30 1:1; do
            as $who bash -c 'for path in "${@:2}"; do for right in r w x; do
                ! /usr/bin/test -$right $path || echo $1 $right $path; done; done' - $who \
                masked linked denied shut named team team/plain team/made defaults
        done | sort
    )
    acls() { (cd $1; find . | sort | xargs getfacl -n); }
    mkdir tree; cd tree; mkdir team defaults; touch masked denied shut named team/plain
    chown -R 5:20 .; ln masked linked
    setfacl -m u:7:rw,g::-,o::- masked; setfacl -m u:7:-,g:30:- denied; setfacl -m g::-,u:7:-,m::r shut
    setfacl -m u:daemon:rwx,g:daemon:r named; chmod g+s team
    setfacl -m g:30:rwx,d:g:30:rwx,d:u:7:-,d:o::- team; mkdir team/made; setfacl -m d:u:8:rx defaults
    cd ..
"#;

#[test]
fn posix_acls_come_back_from_load_and_dump_and_no_unpacking_gives_more_access() {
    let (cell, scratch) = (integration::Cell::new(3), Scratch::new());
    cell.replicate("f1", "a b c");
    let body = r#"
        admin promote plain --dir $PWD/tree; acls tree >expected; access tree >allowed
        same "$(grep -E '^7:7 . (masked|denied)' allowed | xargs)" '7:7 r masked 7:7 w masked'
        unpack() { rm -rf out; mkdir out; admin dump $1 | "${@:2}" --numeric-owner -xp -C out -f -; }
        check() {
            unpack $1 tar --acls --xattrs 2>said; same "$(<said)" ''; acls out | diff expected - >&2
            unpack $1 tar; same "$(access out | comm -13 allowed -)" ''
        }
        check plain
        count=0
        for pack in 'tar --acls -C tree -c .' 'tar --xattrs -C tree -c .' 'bsdtar -C tree -cf - .' 'admin dump plain'; do
            name=f$((++count)); ((count == 1)) || admin create $name; $pack | admin load $name 2>said; same "$(<said)" ''
            check $name
        done

        mkdir -p bare/team; tar -C bare -c team | admin load f1 --yes
        unpack f1 tar --acls; same "$(getfacl -s out/team)" ''"#;
    script(&cell["a"].daemon, &scratch, &format!("{WITH_ACLS}{body}"));
}

#[test]
fn an_acl_that_cannot_be_kept_whole_is_named_and_gives_nobody_more() {
    let (daemon, scratch) = (Daemon::on_loopback().start(), Scratch::new());
    script(
        &daemon,
        &scratch,
        r#"admin create data; touch unknown broken nfs4; mkdir out; chmod 666 unknown broken
         with() { tar --format=pax --pax-option="SCHILY.acl.$2:=$(printf '%s\n' "${@:3}")" -c $1 | admin load data --yes 2>&1; }
         [[ $(with unknown access user::rw- user:no-such-user:r-- group::rw- mask::rw- other::rw-) == *'names "no-such-user"'* ]]
         [[ $(with broken access user::rw- user:7:---) == *'only its owner has access'* ]]
         same "$(with nfs4 ace user:ann:r::deny:7 group:daemon:wp::allow owner@:rwp::allow everyone@:r::allow)" ''
         admin dump data | tar --acls -xp -C out; cd out
         same "$(stat -c %a broken)" 600; refused denied as 8 tee unknown </dev/null; as 8 cat unknown
         same "$(getfacl -cn nfs4 | xargs)" 'user::rw- user:7:--- group::r-- group:1:rw- mask::rw- other::r--'"#,
    );
}
