//! A real phone's audio: a file with the tone that it sends, and a speaker that the test listens to.

use std::f64::consts::TAU;
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::stat::Mode;
use nix::unistd::mkfifo;

/// Samples in a second. Each has 16 bits, and there is one channel.
const RATE: u32 = 8000;
/// A call ends when its tone does, so this is longer than any test.
const TONE_SECONDS: usize = 300;
const FRAME_TIME: Duration = Duration::from_millis(20);
const FRAME_SAMPLES: usize = 160;
/// More frames than the phone, ALSA and the pipe can hold between the network and the speaker.
const BUFFERED_FRAMES: usize = 40;

/// 20 ms of audio.
#[derive(Clone)]
pub(super) struct Frame([i16; FRAME_SAMPLES]);

fn phase(frequency: u32, sample: usize) -> f64 {
    TAU * f64::from(frequency) * sample as f64 / f64::from(RATE)
}

impl Frame {
    /// Whether nine tenths of its power are at this frequency, which is a multiple of 50 Hz.
    pub(super) fn is_tone(&self, frequency: u32) -> bool {
        let (mut real, mut imaginary, mut energy) = (0.0, 0.0, 0.0);
        for (at, sample) in self.0.map(f64::from).into_iter().enumerate() {
            real += sample * phase(frequency, at).cos();
            imaginary += sample * phase(frequency, at).sin();
            energy += sample * sample;
        }
        2.0 * (real * real + imaginary * imaginary) > 0.9 * energy * FRAME_SAMPLES as f64
    }

    pub(super) fn is_silent(&self) -> bool {
        self.0 == [0; FRAME_SAMPLES]
    }
}

/// The contents of a WAV file.
pub(super) fn tone_file(frequency: u32) -> Vec<u8> {
    let sample = |at| ((phase(frequency, at).sin() * 8000.0) as i16).to_le_bytes();
    let samples = Vec::from_iter((0..RATE as usize).flat_map(sample)).repeat(TONE_SECONDS);
    let length = samples.len() as u32;
    let (pcm, channels, bytes_per_sample) = (1u16, 1u16, 2u16);
    let parts: [&[u8]; _] = [
        b"RIFF",
        &(36 + length).to_le_bytes(),
        b"WAVEfmt ",
        &16u32.to_le_bytes(),
        &pcm.to_le_bytes(),
        &channels.to_le_bytes(),
        &RATE.to_le_bytes(),
        &(RATE * u32::from(bytes_per_sample)).to_le_bytes(),
        &bytes_per_sample.to_le_bytes(),
        &(8 * bytes_per_sample).to_le_bytes(),
        b"data",
        &length.to_le_bytes(),
        &samples,
    ];
    parts.concat()
}

/// A named pipe that is read in real time, as a sound card would play it.
pub(super) struct Speaker {
    played: Arc<Mutex<Vec<Frame>>>,
}

impl Speaker {
    pub(super) fn new(path: &Path) -> Self {
        mkfifo(path, Mode::S_IRWXU).unwrap();
        let mut options = File::options();
        let mut pipe =
            options.read(true).custom_flags(OFlag::O_NONBLOCK.bits()).open(path).unwrap();
        fcntl(&pipe, FcntlArg::F_SETPIPE_SZ(4096)).unwrap();
        let played = Arc::new(Mutex::new(Vec::new()));
        let shared = Arc::downgrade(&played);
        // The thread ends when the speaker is dropped.
        thread::spawn(move || {
            let mut deadline = Instant::now();
            while let Some(played) = shared.upgrade() {
                let mut bytes = [[0; 2]; FRAME_SAMPLES];
                if pipe.read_exact(bytes.as_flattened_mut()).is_ok() {
                    played.lock().unwrap().push(Frame(bytes.map(i16::from_le_bytes)));
                }
                deadline += FRAME_TIME;
                thread::sleep(deadline.saturating_duration_since(Instant::now()));
            }
        });
        Self { played }
    }

    /// The number of the first frame that can only hold audio that has yet to reach the phone.
    pub(super) fn first_fresh_frame(&self) -> usize {
        self.played.lock().unwrap().len() + BUFFERED_FRAMES
    }

    pub(super) fn frames_from(&self, first: usize) -> Vec<Frame> {
        self.played.lock().unwrap().get(first..).unwrap_or_default().into()
    }
}
