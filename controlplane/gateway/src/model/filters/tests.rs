//! The indexes of filter groups stay true through renaming, renumbering and deletion.

use tidegate_h248::ErrorCode;

use super::*;
use crate::model::testing;
use crate::package::GroupLookup;

fn group_with_filters(
    groups: &mut FilterGroups,
    context: ContextNumber,
    plane: &mut dyn MediaPlane,
) {
    groups.name(context, &"blocked".into(), plane).unwrap();
    for order in [1, 2] {
        let name = Name::new(&format!("filter/{order}"));
        let location = FilterLocation { context, order };
        groups.insert(location, name, FilterAttachment::default(), &mut DirtyRecords::default());
    }
}

#[test]
fn an_identifier_belongs_to_one_group_until_it_is_renamed() {
    let (mut groups, plane) = (FilterGroups::default(), &mut testing::plane());
    group_with_filters(&mut groups, 5, plane);
    let refusal = groups.name(6, &"blocked".into(), plane).unwrap_err();
    assert_eq!(refusal.code, ErrorCode::CONFLICTING_VALUES);

    groups.name(5, &"banned".into(), plane).unwrap();
    assert_eq!(groups.get(5).unwrap().filters.len(), 2);
    assert!(groups.name(6, &"blocked".into(), plane).is_ok());
}

#[test]
fn a_group_that_is_made_again_finds_the_users_of_the_deleted_one() {
    let (mut groups, plane) = (FilterGroups::default(), &mut testing::plane());
    group_with_filters(&mut groups, 5, plane);
    let held_by_a_stream = groups.names.published("blocked").unwrap();

    let dirty = &mut DirtyRecords::enabled();
    assert_eq!(groups.clear(5, dirty).len(), 2);
    groups.publish(5, plane);
    assert_eq!((groups.len(), groups.filter_count()), (0, 0));
    assert_eq!(dirty.take().unwrap(), [RecordKey::Filter(5, 1), RecordKey::Filter(5, 2)].into());

    group_with_filters(&mut groups, 9, plane);
    assert!(Arc::ptr_eq(&held_by_a_stream, &groups.names.published("blocked").unwrap()));
}

#[test]
fn renumbering_moves_the_identifier_and_the_filters() {
    let (mut groups, plane) = (FilterGroups::default(), &mut testing::plane());
    group_with_filters(&mut groups, 5, plane);
    groups.renumber(5, 8);
    assert_eq!(groups.names.context_of(&"blocked".into()), Some(8));
    assert_eq!(groups.locate(&"filter/2".into()), Some(FilterLocation { context: 8, order: 2 }));
}
