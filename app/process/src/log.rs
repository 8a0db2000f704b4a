//! The process's log, which goes to standard error as text or as JSON.
//!
//! This module owns the level, the switch that traces H.248, and a limit on the rate of each line,
//! so that a flood from the network cannot fill a disk. A reader that stops costs lines and never
//! blocks the caller. All crates log through `tracing`; only this one decides what is written.

use std::collections::HashMap;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use clap::ValueEnum;
use nix::libc::PIPE_BUF;
use nix::poll::{PollFd, PollFlags, poll};
use tidegate_sdp::without_secrets;
use tracing::callsite::Identifier;
use tracing::subscriber::Interest;
use tracing::{Event, Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

/// The target of traced H.248 messages.
const H248: &str = "h248";
/// The target of lines that the operator has asked for, which no level or limit holds back.
pub const ALWAYS: &str = "asked";
/// Lines that one place in the code may log in each period.
const LINES_PER_PERIOD: u32 = 100;
/// H.248 messages that may be traced in each period and direction.
const H248_LINES_PER_PERIOD: u32 = 10_000;
const PERIOD: Duration = Duration::from_secs(10);
/// How long a line waits for room in standard error before it is dropped.
const WRITE_TIMEOUT_MS: u8 = 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, ValueEnum)]
pub enum Level {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
    Trace,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Switch {
    On,
    Off,
}

#[derive(Clone, Copy, Default, PartialEq, ValueEnum)]
pub enum Format {
    #[default]
    Text,
    Json,
}

#[derive(Clone, Copy, Default, clap::Args)]
#[group(id = "logging")]
pub struct Options {
    /// The least that is logged; trace adds every H.248 message
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub log: Level,
    /// json is one object a line
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    pub log_format: Format,
    #[arg(skip)]
    pub omits_time: bool,
}

/// A level, a switch or a format, as the command line spells it.
pub fn spelling(value: impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
}

#[derive(Default)]
struct State {
    level: Level,
    traces_h248: bool,
    /// When the first line of the present period was logged.
    period_began: Option<Instant>,
    lines: HashMap<Identifier, LineCount>,
    suppressed: u64,
}

/// How often one place in the code has logged in the present period.
struct LineCount {
    site: &'static Metadata<'static>,
    lines: u32,
}

fn state() -> MutexGuard<'static, State> {
    static STATE: LazyLock<Mutex<State>> = LazyLock::new(Mutex::default);
    STATE.lock().unwrap_or_else(PoisonError::into_inner)
}

fn line_limit(site: &Metadata<'_>) -> u32 {
    match site.target() {
        ALWAYS => u32::MAX,
        H248 => H248_LINES_PER_PERIOD,
        _ => LINES_PER_PERIOD,
    }
}

/// Applies the level and the limit on rates.
struct Filter;

impl<S: Subscriber> Layer<S> for Filter {
    /// The answer is kept at each place, so a line that is off costs one load.
    fn register_callsite(&self, site: &'static Metadata<'static>) -> Interest {
        use tracing::Level as L;
        let State { level, traces_h248, .. } = *state();
        let is_on = match site.target() {
            ALWAYS => true,
            H248 => traces_h248,
            _ => *site.level() <= [L::ERROR, L::WARN, L::INFO, L::DEBUG, L::TRACE][level as usize],
        };
        if is_on { Interest::always() } else { Interest::never() }
    }

    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let (site, mut state) = (event.metadata(), state());
        state.period_began.get_or_insert_with(Instant::now);
        let LineCount { lines, .. } =
            state.lines.entry(site.callsite()).or_insert(LineCount { site, lines: 0 });
        *lines = lines.saturating_add(1);
        let is_allowed = *lines <= line_limit(site);
        state.suppressed += u64::from(!is_allowed);
        is_allowed
    }
}

/// Standard error. A reader that has stopped costs lines, and holds up no call.
struct Stderr;

struct LastWrite {
    /// The reader took nothing in time, so the next line does not wait for it.
    is_blocked: bool,
    /// Only part of a line was written, so the next one must end it first.
    is_torn: bool,
}

impl Write for Stderr {
    /// The formatter passes one whole line in each call.
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        static LAST: Mutex<LastWrite> = Mutex::new(LastWrite { is_blocked: false, is_torn: false });
        let mut last = LAST.lock().unwrap_or_else(PoisonError::into_inner);
        let LastWrite { is_blocked, is_torn } = &mut *last;
        let (mut stderr, ending) = (io::stderr(), is_torn.then_some(&b"\n"[..]));
        for part in ending.into_iter().chain(line.chunks(PIPE_BUF)) {
            let timeout = if *is_blocked { 0 } else { WRITE_TIMEOUT_MS };
            *is_blocked =
                poll(&mut [PollFd::new(stderr.as_fd(), PollFlags::POLLOUT)], timeout) == Ok(0);
            if *is_blocked {
                state().suppressed += 1;
                break;
            }
            stderr.write_all(part)?;
            *is_torn = !part.ends_with(b"\n");
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// [`Stderr`] for lines of JSON.
struct JsonStderr;

impl Write for JsonStderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let text = String::from_utf8_lossy(line);
        Stderr.write_all(crate::text::escape_json(&text).as_bytes()).map(|()| line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Installs the log for the whole process. Call it once.
pub fn start(Options { log, log_format, omits_time }: Options) {
    set(Some(log), None);
    // A closed log must not end the calls.
    let writer = tracing_subscriber::fmt::layer().with_writer(|| Stderr).log_internal_errors(false);
    let writer = match log_format {
        Format::Text if omits_time => writer.with_target(false).without_time().boxed(),
        Format::Json if omits_time => {
            writer.with_writer(|| JsonStderr).json().flatten_event(true).without_time().boxed()
        }
        Format::Text => writer.with_target(false).boxed(),
        Format::Json => writer.with_writer(|| JsonStderr).json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(writer).with(Filter).init();
}

/// Changes the level, the tracing of H.248, both or neither, and describes what is then in force. A
/// move into or out of `trace` also switches the tracing.
pub fn set(level: Option<Level>, h248: Option<Switch>) -> String {
    let in_force = {
        let mut state = state();
        let is_trace = level.map(|level| level == Level::Trace);
        let implied = is_trace.filter(|&is_trace| is_trace || state.level == Level::Trace);
        state.level = level.unwrap_or(state.level);
        state.traces_h248 =
            h248.map(|switch| switch == Switch::On).or(implied).unwrap_or(state.traces_h248);
        format!(
            "level {}, H.248 tracing {}",
            spelling(state.level),
            if state.traces_h248 { "on" } else { "off" }
        )
    };
    tracing::callsite::rebuild_interest_cache();
    in_force
}

/// Call every second or sooner. It ends a period that is over, and says what was left out in it.
pub fn tick(now: Instant) {
    let lines = {
        let mut state = state();
        let Some(_) = state.period_began.take_if(|period_began| now >= *period_began + PERIOD)
        else {
            return;
        };
        std::mem::take(&mut state.lines)
    };
    for LineCount { site, lines } in
        lines.into_values().filter(|count| count.lines > line_limit(count.site))
    {
        let (file, line) = (site.file(), site.line());
        tracing::warn!(target: ALWAYS, lines = lines - line_limit(site), file, line, "similar lines were left out");
    }
}

/// How many lines have been left out since the start, for their rate or for want of a reader.
pub fn suppressed() -> u64 {
    state().suppressed
}

pub fn h248_received(from: SocketAddr, text: &[u8]) {
    tracing::trace!(target: H248, %from, "{}", without_secrets(text).escape_ascii());
}

pub fn h248_sent(to: SocketAddr, text: &[u8]) {
    tracing::trace!(target: H248, %to, "{}", without_secrets(text).escape_ascii());
}
