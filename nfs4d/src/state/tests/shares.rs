//! Opens, their stateids and their share reservations.

use super::*;

fn every_share() -> impl Iterator<Item = Share> {
    (1..=3).flat_map(|access| (0..=3).map(move |deny| Share { access, deny }))
}

#[test]
fn opens_conflict_when_either_denies_what_the_other_does() {
    for (held, wanted) in every_share().flat_map(|a| every_share().map(move |b| (a, b))) {
        on_both(|w, minor| {
            let (a, b) = (w.join("a", minor), w.join("b", minor));
            let first = w.open(a, FILE, held).unwrap();
            let conflicts = held.access & wanted.deny != 0 || held.deny & wanted.access != 0;
            let refusal = w.open(b, FILE, wanted).err();
            assert_eq!(refusal, conflicts.then_some(Status::ShareDenied), "{held:?} {wanted:?}");
            w.close(&first).unwrap();
            assert!(!conflicts || w.open(b, FILE, wanted).is_ok());
        });
    }
}

#[test]
fn a_reservation_also_binds_those_who_open_nothing() {
    on_both(|w, minor| {
        let (a, b) = (w.join("a", minor), w.join("b", minor));
        w.open(a, FILE, Share { access: SHARE_READ, deny: SHARE_BOTH }).unwrap();
        let bypass = b.presenting(Stateid { seqid: u32::MAX, other: [0xff; 12] }, FILE);
        assert_fails(w.io(b.presenting(ANONYMOUS, FILE), SHARE_READ), Status::Locked);
        assert_fails(w.io(bypass, SHARE_WRITE), Status::Locked);
        assert_eq!(w.io(bypass, SHARE_READ), Ok(()));
    });
}

#[test]
fn an_open_narrows_only_to_what_was_asked_for() {
    on_both(|w, minor| {
        let (a, b) = (w.join("a", minor), w.join("b", minor));
        w.open(a, FILE, READ).unwrap();
        let wide = w.open(a, FILE, SOLE_WRITER).unwrap().open;
        assert_fails(w.state.downgrade(wide, WRITE, w.now), Status::Inval);
        let stateid = w.state.downgrade(wide, READ, w.now).unwrap();
        assert_fails(w.io(Use { stateid, ..wide }, SHARE_WRITE), Status::Openmode);
        assert!(w.open(b, FILE, WRITE).is_ok());
    });
}

#[test]
fn a_stateid_is_good_for_one_file_and_one_version() {
    on_both(|w, minor| {
        let a = w.join("a", minor);
        let [old, new] = [READ, WRITE].map(|share| w.open(a, FILE, share).unwrap().open);
        let numbered = |seqid| Use { stateid: Stateid { seqid, ..new.stateid }, ..new };
        assert_eq!((old.stateid.other, w.retained_files()), (new.stateid.other, 1));
        assert_eq!(w.io(new, SHARE_WRITE), Ok(()));
        assert_fails(w.io(old, SHARE_READ), Status::OldStateid);
        assert_fails(w.io(numbered(new.stateid.seqid + 1), SHARE_READ), Status::BadStateid);
        assert_fails(w.io(Use { file: OTHER_FILE, ..new }, SHARE_READ), Status::BadStateid);
        assert_eq!(w.io(numbered(0), SHARE_READ).is_ok(), minor > 0);
    });
}
