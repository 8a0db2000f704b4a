//! The same random dialogues, played to the relay and to rtpengine.
//!
//! After each exchange the phones speak. Tidegate must carry exactly what the phones' SDP allows,
//! and rtpengine must carry the same unless the probe names a deliberate difference.
//!
//! `DIALOGUES` is the number of dialogues, and `DIALOGUE_SEED` the seed of the first. Each later
//! one has the next seed, so a failure is repeated with its seed and `DIALOGUES=1`.

mod bed;
mod dialogue;
mod differences;
mod party;
mod player;
mod proxy;
mod script;
mod sending;
mod verdict;

use std::ops::Range;
use std::sync::Mutex;
use std::{iter, thread};

use anyhow::{Context, Result};
use bed::Bed;
use player::Player;
use verdict::Tally;

const DEFAULT_DIALOGUES: u64 = 200;
/// Dialogues after which both relays start afresh, because calls that outlast their BYE pile up.
const BATCH: u64 = 200;
/// Dialogues that run at once. Each of these lanes has ports of its own for its phones.
const LANES: u16 = 8;
const LANE_PORTS: u16 = 1000;
/// Tidegate latches in its control thread, which may need a few rounds. On an idle host these take
/// less than the second after which it follows a source that it has not expected, so a wrong
/// expectation shows as a loss. rtpengine learns as it forwards.
const OUR_LEARNING_ROUNDS: usize = 40;
const THEIR_LEARNING_ROUNDS: usize = 2;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect(name))
}

/// Plays seeds until there are no more, or until rtpengine has crashed.
fn run_lane(bed: &Bed, lane: u16, seeds: &Mutex<Range<u64>>, tally: &Mutex<Tally>) -> Result<()> {
    let first_port = (lane + 2) * LANE_PORTS;
    let mut ours = bed.tidegate.run(|| Player::new(first_port, OUR_LEARNING_ROUNDS))?;
    let mut theirs = bed.rtpengine.run(|| Player::new(first_port, THEIR_LEARNING_ROUNDS))?;
    for seed in iter::from_fn(|| seeds.lock().unwrap().next()) {
        let script = dialogue::draw(seed, first_port..first_port + LANE_PORTS);
        let own = bed.tidegate.run(|| ours.play(&script));
        let own = own.with_context(|| format!("Tidegate, seed {seed}"))?;
        let other = bed.rtpengine.run(|| theirs.play(&script));
        let mut tally = tally.lock().unwrap();
        if other.is_err() && bed.has_lost_rtpengine() {
            tally.lost_to_crashes += 1;
            break;
        }
        let other = other.with_context(|| format!("rtpengine, seed {seed}"))?;
        if let Err(story) = tally.judge(&script, &own, &other) {
            println!("Seed {seed}:\n{story}\n");
            tally.faulty_seeds.push(seed);
        }
    }
    Ok(())
}

/// Plays the first of these seeds to a new pair of relays. Gives the seed to go on with.
fn run_batch(seeds: Range<u64>, tally: &Mutex<Tally>) -> Result<u64> {
    let (bed, seeds) =
        (&Bed::start()?, &Mutex::new(seeds.start..seeds.end.min(seeds.start + BATCH)));
    thread::scope(|scope| {
        let lanes = Vec::from_iter(
            (0..LANES).map(|lane| scope.spawn(move || run_lane(bed, lane, seeds, tally))),
        );
        lanes.into_iter().try_for_each(|lane| lane.join().unwrap())
    })?;
    Ok(seeds.lock().unwrap().start)
}

#[test]
#[ignore = "needs root and rtpengine"]
fn random_dialogues_are_heard_as_through_rtpengine() {
    let (first, count) = (setting("DIALOGUE_SEED", 0), setting("DIALOGUES", DEFAULT_DIALOGUES));
    let (tally, mut seeds) = (Mutex::new(Tally::default()), first..first + count);
    while !seeds.is_empty() {
        seeds.start = run_batch(seeds.clone(), &tally).unwrap();
    }
    let tally = tally.into_inner().unwrap();
    println!("{count} dialogues: {tally:#?}");
    assert!(tally.faulty_seeds.is_empty(), "faults with the seeds {:?}", tally.faulty_seeds);
    assert!(20 * tally.lost_to_crashes <= count, "rtpengine has crashed too often");
    if count >= DEFAULT_DIALOGUES {
        tally.check_volume(count as usize);
        // A short run from another seed may lack a rare event by chance.
        if first == 0 {
            tally.check_coverage();
        }
    }
}
