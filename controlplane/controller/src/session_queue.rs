//! Requests that wait until their session is free. Those of one session keep their order.

use std::collections::{BTreeMap, VecDeque};

use crate::Text;

/// For one session, and for all.
const MAX_WAITING: [usize; 2] = [16, 4096];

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
    /// Gives the request back if too many wait.
    pub(crate) fn push(&mut self, key: &Text, request: T) -> Option<T> {
        if self.queues.get(key).map_or(0, VecDeque::len) >= MAX_WAITING[0]
            || self.count >= MAX_WAITING[1]
        {
            return Some(request);
        }
        self.count += 1;
        self.queues.entry(key.clone()).or_default().push_back(request);
        None
    }

    pub(crate) fn has(&self, key: &str) -> bool {
        self.queues.contains_key(key)
    }

    pub(crate) fn keys(&self) -> Vec<Text> {
        self.queues.keys().cloned().collect()
    }

    pub(crate) fn pop(&mut self, key: &str) -> Option<T> {
        let queue = self.queues.get_mut(key)?;
        let request = queue.pop_front()?;
        self.count -= 1;
        if queue.is_empty() {
            self.queues.remove(key);
        }
        Some(request)
    }
}
