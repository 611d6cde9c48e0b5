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
fn posix(digits: u32) -> Vec<u8> {
    let tags = [(1, 0), (2, 7), (4, 0), (8, 8), (0x10, 0), (0x20, 0)].into_iter().zip((0..6).rev());
    let record =
        |((tag, id), at): ((u8, u8), u32)| [tag, 0, (digits >> (3 * at) & 7) as u8, 0, id, 0, 0, 0];
    [2, 0, 0, 0].into_iter().chain(tags.flat_map(record)).collect()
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
fn a_name_from_another_server_can_only_take_away() {
    let entries = vec![
        Entry::allowing(ANN, WRITE),
        Entry::denying(STAFF, READ),
        Entry::allowing(Who::Everyone, READ | EXECUTE),
    ];
    let foreign = Acl(entries).encode(|_, _| Ok::<_, ()>("somebody@elsewhere".into())).unwrap();
    assert_eq!(Acl::from_stored(&foreign), Err(Flaw::UnknownName));
    assert_eq!(bits(&Acl::from_foreign(&foreign).unwrap(), &[ANN]), 1);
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
