//! Compares what the two relays made of a script, and keeps count.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use super::differences::{Difference, Only};
use super::player::Outcome;
use super::script::{Paths, Probe, Script, Step};

#[derive(Default, Debug)]
pub(super) struct Tally {
    pub(super) faulty_seeds: Vec<u64>,
    /// Dialogues that were under way when rtpengine crashed, as 10.5 does now and then.
    pub(super) lost_to_crashes: u64,
    pub(super) requests: usize,
    pub(super) probes: usize,
    /// By name, the probes in which both relays carried exactly the same.
    pub(super) alike: BTreeMap<&'static str, usize>,
    /// The paths that were heard through both relays, in any probe.
    pub(super) paths_alike: usize,
    /// The probes in which the relays differed, by the reason.
    pub(super) differences: BTreeMap<Difference, usize>,
}

/// In a run of the default size, the relays must have been alike after each of these.
const EVENTS: [&str; 25] = [
    "first answer",
    "late offer",
    "200 after 183",
    "PRACK through Kamailio",
    "PRACK through OpenSIPS",
    "a fork's 183",
    "another fork's 183",
    "a fork's 200",
    "the losing fork ends",
    "refresh",
    "new port",
    "new address",
    "hold",
    "resume",
    "added stream",
    "removed stream",
    "to or from T.38",
    "refused offer",
    "transfer, new offerer",
    "transfer, new answerer",
    "the former party's leg ends",
    "failed transfer",
    "block media",
    "unblock media",
    "BYE",
];
/// And each of these must have shown.
const RULINGS: [Difference; 5] = [
    Difference::GatesOpenAtTheAnswer,
    Difference::GatesFollowDirections,
    Difference::StrangersAreDropped,
    Difference::MediaMovesAtTheAnswer,
    Difference::DeleteTakesAnOfferBack,
];

impl Tally {
    /// A run in which little was heard, or most was excused, has compared nothing.
    pub(super) fn check_volume(&self, dialogues: usize) {
        let alike: usize = self.alike.values().sum();
        assert!(self.probes >= 4 * dialogues, "too few probes");
        assert!(2 * alike >= self.probes, "too few probes were alike");
        assert!(self.paths_alike >= 2 * self.probes, "too little was heard");
    }

    pub(super) fn check_coverage(&self) {
        for event in EVENTS {
            assert!(self.alike.contains_key(event), "no probe after \"{event}\" was alike");
        }
        for ruling in RULINGS {
            assert!(self.differences.contains_key(&ruling), "{ruling:?} has not shown");
        }
    }
    /// An error is the story of the dialogue up to its first fault.
    pub(super) fn judge(
        &mut self,
        script: &Script,
        ours: &[Outcome],
        theirs: &[Outcome],
    ) -> Result<(), String> {
        let mut story = String::new();
        for ((step, ours), theirs) in script.steps.iter().zip(ours).zip(theirs) {
            let fault = match (step, ours, theirs) {
                (Step::Request(request), Outcome::Reply(ours), Outcome::Reply(theirs)) => {
                    self.requests += 1;
                    let [own, other] = [ours, theirs].map(|reply| match reply.get("tags") {
                        Some(_) => format!("{} with statistics", reply["result"]),
                        None => reply.to_string(),
                    });
                    writeln!(story, "{request}\n    Tidegate:  {own}\n    rtpengine: {other}")
                        .unwrap();
                    // The only `query` comes after the call's end.
                    let wanted = if request["command"] == "query" { "error" } else { "ok" };
                    (ours["result"] != wanted).then(|| format!("Tidegate's result is not {wanted}"))
                }
                (Step::Probe(probe), Outcome::Heard(ours), Outcome::Heard(theirs)) => {
                    writeln!(story, "Probe: {}", probe.name).unwrap();
                    self.judge_probe(probe, ours, theirs).err()
                }
                _ => unreachable!("each step has an outcome of its own kind"),
            };
            if let Some(fault) = fault {
                return Err(story + "Fault: " + &fault);
            }
        }
        Ok(())
    }

    fn judge_probe(&mut self, probe: &Probe, ours: &Paths, theirs: &Paths) -> Result<(), String> {
        self.probes += 1;
        self.paths_alike += ours.intersection(theirs).count();
        let (lost, unwanted) =
            (&probe.promised - ours, &(ours - &probe.promised) - &probe.possible);
        let (only_ours, only_theirs) = (ours - theirs, theirs - ours);
        let comparison = format!("only Tidegate {only_ours:?}, only rtpengine {only_theirs:?}");
        if !lost.is_empty() || !unwanted.is_empty() {
            return Err(format!("Tidegate loses {lost:?} and leaks {unwanted:?}; {comparison}"));
        } else if ours == theirs {
            *self.alike.entry(probe.name).or_default() += 1;
            return Ok(());
        }
        let odd = only_ours.into_iter().map(Only::Tidegate);
        let mut reasons = BTreeSet::new();
        for only in odd.chain(only_theirs.into_iter().map(Only::Rtpengine)) {
            let reason = probe.differences.iter().find(|it| it.explains(only, probe));
            reasons.insert(*reason.ok_or(format!("nothing explains {only:?}; {comparison}"))?);
        }
        for reason in reasons {
            *self.differences.entry(reason).or_default() += 1;
        }
        Ok(())
    }
}
