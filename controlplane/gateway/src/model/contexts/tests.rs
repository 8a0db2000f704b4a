//! The index of terminations, and which streams of a context are connected.

use tidegate_h248::ast::{Mode, TopologyDirection};

use super::*;
use crate::ids::Rtp;

fn add(contexts: &mut Contexts, context: ContextNumber) -> FlowId {
    let number = contexts.next_termination_number();
    let name = Name::new(&format!("ip/0/access/{number}"));
    let mut termination = Termination::new(number, name, 0, Instant::now());
    termination.replace_stream(1, Some(StreamSpec::new(0)));
    contexts.add_termination(context, termination);
    FlowId { termination: number, stream: 1, kind: Rtp }
}

#[test]
fn a_termination_is_found_by_its_whole_name_until_it_is_removed() {
    let mut contexts = Contexts::default();
    let context = contexts.create();
    let location = TerminationLocation { context, number: add(&mut contexts, context).termination };
    assert_eq!(contexts.locate(&"IP/0/Access/1".into()), Some(location));
    assert_eq!(contexts.locate(&"ip/0/core/1".into()), None);

    assert!(contexts.remove_termination(location).is_some());
    assert_eq!((contexts.locate(&"ip/0/access/1".into()), contexts.termination_count()), (None, 0));
    assert_eq!(add(&mut contexts, context).termination, 2);
}

#[test]
fn streams_are_connected_as_topology_and_mode_say() {
    let mut contexts = Contexts::default();
    let context = contexts.create();
    let [first, second] = [(); 2].map(|()| add(&mut contexts, context));
    assert_eq!(contexts.other_end(second, Direction::Incoming), Some(first));

    let topology = &mut contexts.get_or_create(context).topology;
    topology.set(first.termination, second.termination, TopologyDirection::Oneway, None);
    assert_eq!(contexts.other_end(first, Direction::Incoming), Some(second));
    assert_eq!(contexts.other_end(second, Direction::Incoming), None);

    contexts.termination_mut(first.termination).unwrap().streams[0].spec.mode = Mode::Loopback;
    assert_eq!(contexts.other_end(first, Direction::Incoming), Some(first));
}
