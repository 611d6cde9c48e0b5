use proptest::prelude::*;

use super::right::*;
use super::*;

const ANN: Who = Who::Named(Party::User, 7);
const STAFF: Who = Who::Named(Party::Group, 8);
const PASSED_ON: u32 = FILE_INHERIT | DIRECTORY_INHERIT;

fn bits(acl: &Acl, caller: &[Who]) -> u32 {
    let allowed = acl.verdict(|who| who == Who::Everyone || caller.contains(&who)).allowed;
    [4, 2, 1].into_iter().filter(|&bit| allowed & rights_of(bit) != 0).sum()
}

/// The owner, ann, the owning group, staff, the mask and the others, an octal digit each.
fn posix(digits: u32) -> PosixAcl {
    let tags = [(1, 0), (2, 7), (4, 0), (8, 8), (0x10, 0), (0x20, 0)].into_iter().zip((0..6).rev());
    let record =
        |((tag, id), at): ((u8, u8), u32)| [tag, 0, (digits >> (3 * at) & 7) as u8, 0, id, 0, 0, 0];
    PosixAcl::from_xattr(&Vec::from_iter([2, 0, 0, 0].into_iter().chain(tags.flat_map(record))))
        .unwrap()
}

#[test]
fn every_mode_has_a_list_that_gives_it_back() {
    for (mode, is_dir) in (0..0o1000).flat_map(|mode| [(mode, false), (mode, true)]) {
        let acl = Acl::of_mode(mode, is_dir);
        assert_eq!((acl.mode(), &acl.after_chmod(mode, mode, is_dir)), (mode, &acl));
        assert_eq!(bits(&acl, &[Who::Owner, Who::OwningGroup]), mode >> 6);
        assert_eq!(Acl::from_stored(&acl.to_stored()), Ok(acl));
    }
}

#[test]
fn a_posix_list_gives_each_caller_the_same_also_after_a_chmod_of_the_owners_bits() {
    for digits in (0..0o1000000).step_by(37) {
        let [owner, ann, group, staff, mask, other] =
            [5, 4, 3, 2, 1, 0].map(|at| digits >> (3 * at) & 7);
        let mode = owner << 6 | mask << 3 | other;
        let acl = Acl::from_posix((Some(&posix(digits)), None), mode, false).unwrap();
        assert_eq!(bits(&acl, &[Who::Owner, ANN, STAFF]), owner);
        for acl in [acl.after_chmod(mode, mode ^ 0o100, false), acl] {
            assert_eq!(bits(&acl, &[ANN, Who::OwningGroup, STAFF]), ann & mask, "{digits:o}");
            assert_eq!(bits(&acl, &[Who::OwningGroup]), group & mask, "{digits:o}");
            assert_eq!(
                bits(&acl, &[Who::OwningGroup, STAFF]),
                (group | staff) & mask,
                "{digits:o}"
            );
            assert_eq!(
                (bits(&acl, &[STAFF]), bits(&acl, &[])),
                (staff & mask, other),
                "{digits:o}"
            );
        }
    }
}

#[test]
fn a_chmod_bounds_the_named_keeps_denials_and_settles() {
    let shared = Entry { flags: PASSED_ON, ..Entry::allowing(STAFF, READ | WRITE | WRITE_ACL) };
    let acl = Acl(vec![Entry::denying(ANN, READ), shared]);
    let private = acl.after_chmod(0, 0o700, true);
    assert_eq!((private.mode(), private.verdict(|who| who == STAFF).allowed), (0o700, 0));
    assert_eq!(private.for_child((0o666, 0), false).map(|it| bits(&it, &[STAFF])), Some(6));
    let open = acl.after_chmod(0, 0o755, true);
    assert_eq!((open.mode(), bits(&open, &[ANN]), bits(&open, &[STAFF])), (0o755, 1, 5));
    assert_eq!(open.after_chmod(0o755, 0o755, true), open);
}

#[test]
fn a_child_gets_no_more_than_its_mode_and_the_umask_spares_what_is_inherited() {
    let acl = Acl(vec![Entry { flags: PASSED_ON, ..Entry::allowing(ANN, rights_of(7)) }]);
    let child = |acl: &Acl, mode| {
        let child = acl.for_child((mode, 0o022), false).unwrap();
        (child.mode(), bits(&child, &[ANN]))
    };
    assert_eq!([child(&acl, 0o666), child(&acl, 0o600)], [(0o644, 6), (0o600, 0)]);
    let default = Acl::from_posix((None, Some(&posix(0o770070))), 0o755, true).unwrap();
    assert_eq!((default.mode(), bits(&default, &[ANN])), (0o755, 5));
    assert_eq!(child(&default, 0o666), (0o600, 6));
    assert_eq!(child(&default.for_child((0o777, 0o022), true).unwrap(), 0o666), (0o600, 6));
}

#[test]
fn the_flags_say_how_far_an_entry_goes() {
    let reach = |flags| {
        let top = Acl(vec![Entry { flags, ..Entry::allowing(ANN, READ) }]);
        let child = |acl: &Acl, is_dir| acl.for_child((0o777, 0o077), is_dir).unwrap_or_default();
        let dir = child(&top, true);
        [&top, &child(&top, false), &dir, &child(&dir, false), &child(&dir, true)]
            .map(|it| bits(it, &[ANN]) / 4)
    };
    assert_eq!(reach(0), [1, 0, 0, 0, 0]);
    assert_eq!(reach(FILE_INHERIT), [1, 1, 0, 1, 0]);
    assert_eq!(reach(DIRECTORY_INHERIT | INHERIT_ONLY), [0, 0, 1, 0, 1]);
    assert_eq!(reach(PASSED_ON | NO_PROPAGATE), [1, 1, 1, 0, 0]);
}

#[test]
fn a_name_from_another_domain_can_only_take_away() {
    let entries = vec![
        Entry::allowing(ANN, WRITE),
        Entry::denying(STAFF, READ),
        Entry::allowing(Who::Everyone, READ | EXECUTE),
    ];
    let foreign = Acl(entries).encode(|_, _| Ok::<_, ()>("root@elsewhere".into())).unwrap();
    assert_eq!(Acl::from_stored(&foreign), Err(Flaw::UnknownName));
    let mut names = Names::default();
    let acl = Acl::from_foreign(&foreign, &mut names).unwrap();
    let Imported { acl, unknown_name } = names.finish(acl).unwrap();
    assert_eq!((bits(&acl, &[ANN]), unknown_name.as_deref()), (1, Some("root@elsewhere")));
}

#[test]
fn a_rewritten_list_lets_nobody_past_a_denial() {
    let passed_on = |entry| Entry { flags: PASSED_ON, ..entry };
    let (owner, writing) = (Entry::allowing(Who::Owner, rights_of(7)), rights_of(2));
    let lists = [
        [owner, Entry::denying(Who::OwningGroup, writing), Entry::allowing(STAFF, rights_of(6))]
            .to_vec(),
        [owner, Entry::denying(Who::Everyone, writing), Entry::allowing(STAFF, rights_of(6))]
            .to_vec(),
        [
            owner,
            Entry::allowing(Who::OwningGroup, READ),
            Entry::denying(STAFF, writing),
            Entry::allowing(Who::Everyone, writing),
        ]
        .to_vec(),
    ];
    for list in lists {
        let child =
            Acl(list.into_iter().map(passed_on).collect()).for_child((0o666, 0), false).unwrap();
        let again = child.after_chmod(child.mode(), child.mode() | 0o100, false);
        assert_eq!(bits(&child, &[Who::OwningGroup, STAFF]), 4, "{child:?}");
        assert_eq!(bits(&again, &[Who::OwningGroup, STAFF]) & 2, 0, "{again:?}");
    }
}

#[test]
fn a_list_that_says_more_than_its_mode_is_not_taken_for_it() {
    let with = |entry| Acl([vec![entry], Acl::of_mode(0o755, true).0].concat());
    assert!(with(Entry::allowing(Who::Owner, WRITE_OWNER)).is_like_mode(0o755, true));
    for entry in [
        Entry::allowing(Who::OwningGroup, WRITE_ACL),
        Entry::allowing(Who::OwningGroup, WRITE),
        Entry::allowing(Who::Everyone, DELETE_CHILD),
        Entry::denying(Who::Owner, DELETE_CHILD),
    ] {
        assert!(!with(entry).is_like_mode(0o755, true), "{entry:?}");
    }
}

#[test]
fn posix_text_may_have_comments_ids_and_escaped_names() {
    let mut asked = Vec::new();
    let text = "user:ann:rwx:7\t#effective:r--\nuser::rw-,group::r--\ngroup:lab\\\\all\\040staff:--x\nmask::r--\nother:---\n";
    let acl = PosixAcl::from_text(text, |party, name| {
        asked.push(name.to_owned());
        if party == Party::User { ANN } else { STAFF }
    });
    assert_eq!(asked, ["7", "lab\\all staff"]);
    assert_eq!(acl, Ok(posix(0o674140)));
}

/// As Linux decides it.
fn posix_bits(acl: &PosixAcl, caller: &[Who]) -> u32 {
    let of = |is_class: fn(Who) -> bool| {
        let own = acl.entries.iter().filter(|it| is_class(it.0) && caller.contains(&it.0));
        own.map(|it| it.1).reduce(|one, other| one | other)
    };
    let named = of(|who| matches!(who, Who::Named(Party::User, _)))
        .or(of(|who| matches!(who, Who::OwningGroup | Who::Named(Party::Group, _))));
    match named.filter(|_| !caller.contains(&Who::Owner) && acl.mode() & 0o070 != 0) {
        Some(bits) => bits & acl.mask.unwrap_or(0o7),
        None => mode_bits(acl.mode(), caller),
    }
}

fn mode_bits(mode: u32, caller: &[Who]) -> u32 {
    let shift =
        [(Who::Owner, 6), (Who::OwningGroup, 3)].into_iter().find(|it| caller.contains(&it.0));
    mode >> shift.map_or(0, |it| it.1) & 0o7
}

/// The owner has the id 5.
fn callers() -> impl Iterator<Item = Vec<Who>> {
    let users = [&[Who::Owner, Who::Named(Party::User, 5)][..], &[ANN], &[]];
    let groups = [&[Who::OwningGroup, STAFF][..], &[Who::OwningGroup], &[STAFF], &[]];
    users.into_iter().flat_map(move |user| groups.map(|groups| [user, groups].concat()))
}

#[test]
fn a_posix_list_comes_back_granting_the_same() {
    // Linux ignores a list with an empty mask.
    for original in (0..0o1000000).step_by(37).map(posix).filter(|it| it.mask != Some(0)) {
        let mode = original.mode();
        let acl = Acl::from_posix((Some(&original), Some(&original)), mode, true).unwrap();
        let (access, default) =
            (acl.to_posix_access(5, mode, true), acl.to_posix_default().unwrap());
        assert_eq!(access.mode(), mode);
        for caller in callers() {
            let [before, after, passed_on] =
                [&original, &access, &default].map(|it| posix_bits(it, &caller));
            assert_eq!((after, passed_on), (before, before), "{original} for {caller:?}");
        }
    }
}

fn any_entry() -> impl Strategy<Value = Entry> {
    let whos =
        [Who::Owner, Who::OwningGroup, Who::Everyone, ANN, STAFF, Who::Named(Party::User, 5)];
    (any::<bool>(), 0..8_u32, 0..whos.len()).prop_map(move |(allows, bits, who)| Entry {
        allows,
        ..Entry::allowing(whos[who], rights_of(bits))
    })
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(5000))]
    #[test]
    fn neither_the_posix_list_nor_the_least_mode_gives_anybody_more(
        entries in prop::collection::vec(any_entry(), 0..8),
    ) {
        let acl = Acl(entries);
        let (posix, mode) = (acl.to_posix_access(5, acl.mode(), false), acl.least_mode(5, false));
        for caller in callers() {
            let given = posix_bits(&posix, &caller) | mode_bits(mode, &caller);
            prop_assert_eq!(given & !bits(&acl, &caller), 0, "{} for {:?}", posix, caller);
        }
    }
}
