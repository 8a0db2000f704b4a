//! The log: its form, its level, the tracing of H.248, and a limit on each line's rate.

use std::collections::HashMap;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use clap::ValueEnum;
use nix::libc::PIPE_BUF;
use nix::poll::{PollFd, PollFlags, poll};
use tracing::callsite::Identifier;
use tracing::subscriber::Interest;
use tracing::{Event, Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

const H248: &str = "h248";
/// The target of lines that the operator has asked for, which no level or limit holds back.
pub(crate) const ASKED: &str = "asked";
/// Lines from one place in the code in each period; and of H.248 messages, in each direction.
const ALLOWANCE: [u32; 2] = [100, 10_000];
const PERIOD: Duration = Duration::from_secs(10);
/// Milliseconds.
const READER_PATIENCE: u8 = 10;

#[derive(Clone, Copy, Default, PartialEq, PartialOrd, ValueEnum)]
pub(crate) enum Level {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
    Trace,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum Switch {
    On,
    Off,
}

#[derive(Clone, Copy, Default, PartialEq, ValueEnum)]
pub(crate) enum Format {
    #[default]
    Text,
    Json,
}

#[derive(Clone, Copy, Default, clap::Args)]
#[group(id = "logging")]
pub(crate) struct Options {
    /// The least that is logged; trace adds every H.248 message
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub(crate) log: Level,
    /// json is one object a line
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    pub(crate) log_format: Format,
    #[arg(skip)]
    pub(crate) omits_time: bool,
}

/// As the command line spells it.
pub(crate) fn word(value: impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
}

#[derive(Default)]
struct State {
    level: Level,
    traces_h248: bool,
    /// When the period began, and each place's lines in it.
    began: Option<Instant>,
    lines: HashMap<Identifier, (&'static Metadata<'static>, u32)>,
    suppressed: u64,
}

fn state() -> MutexGuard<'static, State> {
    static STATE: LazyLock<Mutex<State>> = LazyLock::new(Mutex::default);
    STATE.lock().unwrap_or_else(PoisonError::into_inner)
}

fn allowance(site: &Metadata<'_>) -> u32 {
    if site.target() == ASKED { u32::MAX } else { ALLOWANCE[usize::from(site.target() == H248)] }
}

struct Gate;

impl<S: Subscriber> Layer<S> for Gate {
    /// The answer is kept at each place, so a line that is off costs one load.
    fn register_callsite(&self, site: &'static Metadata<'static>) -> Interest {
        use tracing::Level as L;
        let State { level, traces_h248, .. } = *state();
        let is_on = match site.target() {
            ASKED => true,
            H248 => traces_h248,
            _ => *site.level() <= [L::ERROR, L::WARN, L::INFO, L::DEBUG, L::TRACE][level as usize],
        };
        if is_on { Interest::always() } else { Interest::never() }
    }

    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let (site, mut state) = (event.metadata(), state());
        state.began.get_or_insert_with(Instant::now);
        let (_, lines) = state.lines.entry(site.callsite()).or_insert((site, 0));
        *lines = lines.saturating_add(1);
        let is_allowed = *lines <= allowance(site);
        state.suppressed += u64::from(!is_allowed);
        is_allowed
    }
}

/// Standard error. A reader that has stopped costs lines, and holds up no call.
struct Outlet;

impl Write for Outlet {
    /// It is given whole lines.
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        /// Whether the last line was lost, and whether half of it was.
        static LAST: Mutex<(bool, bool)> = Mutex::new((false, false));
        let mut last = LAST.lock().unwrap_or_else(PoisonError::into_inner);
        let (is_blocked, is_torn) = &mut *last;
        let (mut stderr, ending) = (io::stderr(), is_torn.then_some(&b"\n"[..]));
        for part in ending.into_iter().chain(line.chunks(PIPE_BUF)) {
            let patience = if *is_blocked { 0 } else { READER_PATIENCE };
            *is_blocked =
                poll(&mut [PollFd::new(stderr.as_fd(), PollFlags::POLLOUT)], patience) == Ok(0);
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

/// [`Outlet`] for lines of JSON.
struct JsonOutlet;

impl Write for JsonOutlet {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let text = String::from_utf8_lossy(line);
        Outlet.write_all(crate::admin::json::escape(&text).as_bytes()).map(|()| line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) fn start(Options { log, log_format, omits_time }: Options) {
    set(Some(log), None);
    // A closed log must not end the calls.
    let writer = tracing_subscriber::fmt::layer().with_writer(|| Outlet).log_internal_errors(false);
    let writer = match log_format {
        Format::Text if omits_time => writer.with_target(false).without_time().boxed(),
        Format::Json if omits_time => {
            writer.with_writer(|| JsonOutlet).json().flatten_event(true).without_time().boxed()
        }
        Format::Text => writer.with_target(false).boxed(),
        Format::Json => writer.with_writer(|| JsonOutlet).json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(writer).with(Gate).init();
}

/// Gives what is then in force. A move into or out of `trace` also switches H.248's tracing.
pub(crate) fn set(level: Option<Level>, h248: Option<Switch>) -> String {
    let said = {
        let mut state = state();
        let is_trace = level.map(|level| level == Level::Trace);
        let implied = is_trace.filter(|&is_trace| is_trace || state.level == Level::Trace);
        state.level = level.unwrap_or(state.level);
        state.traces_h248 =
            h248.map(|switch| switch == Switch::On).or(implied).unwrap_or(state.traces_h248);
        format!(
            "level {}, H.248 tracing {}",
            word(state.level),
            if state.traces_h248 { "on" } else { "off" }
        )
    };
    tracing::callsite::rebuild_interest_cache();
    said
}

/// Call every second or sooner. It ends a period that is over, and says what was left out in it.
pub(crate) fn tick(now: Instant) {
    let lines = {
        let mut state = state();
        let Some(_) = state.began.take_if(|began| now >= *began + PERIOD) else { return };
        std::mem::take(&mut state.lines)
    };
    for (site, lines) in lines.into_values().filter(|(site, lines)| *lines > allowance(site)) {
        let (file, line) = (site.file(), site.line());
        tracing::warn!(target: ASKED, lines = lines - allowance(site), file, line, "similar lines were left out");
    }
}

/// Lines that were left out, in all.
pub(crate) fn suppressed() -> u64 {
    state().suppressed
}

pub(crate) fn h248_received(from: SocketAddr, text: &[u8]) {
    tracing::trace!(target: H248, %from, "{}", text.escape_ascii());
}

pub(crate) fn h248_sent(to: SocketAddr, text: &[u8]) {
    tracing::trace!(target: H248, %to, "{}", text.escape_ascii());
}
