//! The sending side of a transaction. It keeps each request until its reply comes, repeats it with
//! exponential back-off (D.1.3), and waits longer after a Pending (D.1.4). Its owner does the
//! sending.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

use crate::ast::TransactionId;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Timers {
    /// The wait before the first repetition.
    pub initial: Duration,
    /// The longest wait between repetitions, and the wait after a Pending.
    pub cap: Duration,
    /// T-MAX: a peer that stays silent for this long has failed.
    pub give_up: Duration,
    /// How many Pendings one request may draw.
    pub pending_limit: u32,
}

impl Default for Timers {
    fn default() -> Self {
        Self {
            initial: Duration::from_millis(200),
            cap: Duration::from_secs(4),
            give_up: Duration::from_secs(30),
            pending_limit: 100,
        }
    }
}

/// The requests that await a reply. `T` is the caller's record of one, such as its text.
pub struct Requester<T> {
    pub timers: Timers,
    next_id: TransactionId,
    outstanding: HashMap<TransactionId, Outstanding<T>>,
    deadlines: BTreeSet<(Instant, TransactionId)>,
    random: fastrand::Rng,
}

struct Outstanding<T> {
    record: T,
    estimate: Duration,
    deadline: Instant,
    give_up_at: Instant,
    pendings: u32,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Retry<'a, T> {
    /// Send this request again.
    Repeat(&'a T),
    /// No reply came in time. The request is forgotten.
    GaveUp(T),
}

impl<T> Requester<T> {
    /// `seed` must differ from run to run: the peer still holds replies to a previous run's ids.
    pub fn new(timers: Timers, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let next_id = random.u32(1..1 << 30);
        Self { timers, next_id, outstanding: HashMap::new(), deadlines: BTreeSet::new(), random }
    }

    /// Starts a request, which the caller sends now.
    pub fn begin(&mut self, now: Instant, make: impl FnOnce(TransactionId) -> T) -> &T {
        let id = self.next_id;
        self.next_id = id.checked_add(1).unwrap_or(1);
        let Timers { initial, give_up, .. } = self.timers;
        let request = Outstanding {
            record: make(id),
            estimate: initial,
            deadline: now + initial,
            give_up_at: now + give_up,
            pendings: 0,
        };
        self.deadlines.insert((request.deadline, id));
        &self.outstanding.entry(id).insert(request).into_mut().record
    }

    pub fn get_mut(&mut self, id: TransactionId) -> Option<&mut T> {
        self.outstanding.get_mut(&id).map(|request| &mut request.record)
    }

    pub fn outstanding(&self) -> usize {
        self.outstanding.len()
    }

    /// A reply came. `None` if it is a repeated or stray one.
    pub fn finish(&mut self, id: TransactionId) -> Option<T> {
        let request = self.outstanding.remove(&id)?;
        self.deadlines.remove(&(request.deadline, id));
        Some(request.record)
    }

    /// A Pending came: the peer is alive, so wait longer. Past the limit, gives the request up.
    pub fn handle_pending(&mut self, now: Instant, id: TransactionId) -> Option<T> {
        let request = self.outstanding.get_mut(&id)?;
        request.pendings += 1;
        if request.pendings > self.timers.pending_limit {
            return self.finish(id);
        }
        self.deadlines.remove(&(request.deadline, id));
        request.estimate = self.timers.cap;
        request.deadline = now + self.timers.cap;
        request.give_up_at = now + self.timers.give_up;
        self.deadlines.insert((request.deadline, id));
        None
    }

    /// Part of the reply came, so the request is not repeated before `deadline`.
    pub fn wait_until(&mut self, id: TransactionId, deadline: Instant) {
        if let Some(request) = self.outstanding.get_mut(&id) {
            self.deadlines.remove(&(std::mem::replace(&mut request.deadline, deadline), id));
            self.deadlines.insert((deadline, id));
        }
    }

    /// A new segment came, so the peer gets its whole time again.
    pub fn extend(&mut self, now: Instant, id: TransactionId) {
        self.wait_until(id, now + self.timers.cap);
        self.outstanding
            .entry(id)
            .and_modify(|request| request.give_up_at = now + self.timers.give_up);
    }

    /// Forgets every request, oldest first.
    pub fn abandon(&mut self) -> Vec<T> {
        self.deadlines.clear();
        let mut requests: Vec<_> = self.outstanding.drain().collect();
        requests.sort_by_key(|(id, _)| *id);
        requests.into_iter().map(|(_, request)| request.record).collect()
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.deadlines.first().map(|(deadline, _)| *deadline)
    }

    /// Call until it returns `None`.
    pub fn poll_retry(&mut self, now: Instant) -> Option<Retry<'_, T>> {
        let &(deadline, id) = self.deadlines.first().filter(|(deadline, _)| *deadline <= now)?;
        if now >= self.outstanding.get(&id)?.give_up_at {
            return self.finish(id).map(Retry::GaveUp);
        }
        let request = self.outstanding.get_mut(&id)?;
        // D.1.3: double the estimate, and wait between half of it and all of it.
        request.estimate = (request.estimate * 2).min(self.timers.cap);
        let wait = request.estimate.mul_f64(0.5 + self.random.f64() / 2.0);
        request.deadline = (now + wait).min(request.give_up_at);
        self.deadlines.remove(&(deadline, id));
        self.deadlines.insert((request.deadline, id));
        Some(Retry::Repeat(&request.record))
    }
}
