//! Owns the requests that wait until their session is free, by the session's name. The requests of
//! one session keep their order, and a busy session holds up no other. The queues are bounded, so a
//! peer cannot fill the memory.

use std::collections::{BTreeMap, VecDeque};

use crate::Text;

/// The most requests that may wait for one session, and for all sessions together.
const MAX_PER_SESSION: usize = 16;
const MAX_IN_ALL: usize = 4096;

pub(crate) struct SessionQueue<T> {
    queues: BTreeMap<Text, VecDeque<T>>,
    count: usize,
}

impl<T> Default for SessionQueue<T> {
    fn default() -> Self {
        Self { queues: BTreeMap::new(), count: 0 }
    }
}

impl<T> SessionQueue<T> {
    /// Queues a request, or gives it back if too many wait.
    pub(crate) fn push(&mut self, name: &Text, request: T) -> Option<T> {
        if self.queues.get(name).map_or(0, VecDeque::len) >= MAX_PER_SESSION
            || self.count >= MAX_IN_ALL
        {
            return Some(request);
        }
        self.count += 1;
        self.queues.entry(name.clone()).or_default().push_back(request);
        None
    }

    pub(crate) fn has(&self, name: &str) -> bool {
        self.queues.contains_key(name)
    }

    /// The names of the sessions for which requests wait.
    pub(crate) fn names(&self) -> Vec<Text> {
        self.queues.keys().cloned().collect()
    }

    pub(crate) fn pop(&mut self, name: &str) -> Option<T> {
        let queue = self.queues.get_mut(name)?;
        let request = queue.pop_front()?;
        self.count -= 1;
        if queue.is_empty() {
            self.queues.remove(name);
        }
        Some(request)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_session_keeps_its_order_and_its_full_queue_stops_no_other() {
        let (mut queue, name) = (SessionQueue::default(), Text::from("a"));
        for request in 0..MAX_PER_SESSION {
            assert_eq!(queue.push(&name, request), None);
        }
        assert_eq!((queue.push(&name, 99), queue.push(&"b".into(), 99)), (Some(99), None));
        assert!(std::iter::from_fn(|| queue.pop("a")).eq(0..MAX_PER_SESSION));
        assert_eq!(queue.names(), ["b"]);
    }

    #[test]
    fn all_sessions_together_are_bounded_until_a_request_leaves() {
        let mut queue = SessionQueue::default();
        for number in 0..MAX_IN_ALL {
            queue.push(&number.to_string().into(), ());
        }
        assert!(queue.push(&"new".into(), ()).is_some());
        queue.pop("0");
        assert!(queue.push(&"new".into(), ()).is_none());
    }
}
