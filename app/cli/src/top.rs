//! `tidegate top`: asks a running process for its status every second, and draws the last minute as
//! graphs.
//!
//! It owns the terminal until the user ends it, and is the only module that uses `ratatui`.

use std::collections::VecDeque;
use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Stylize};
use ratatui::symbols::Marker;
use ratatui::text::Line;
use ratatui::widgets::{Axis, Block, Chart, Dataset, GraphType, LineGauge, Paragraph};
use ratatui::{DefaultTerminal, Frame};
use tidegate_admin::api::{Counter, Counters, Role, Status, Worker};
use tidegate_process::text::printable_lines;
use tidegate_shared::DropCause;

use crate::status::{headline, resource_tables};
use crate::table::{Table, scaled};
use crate::target::Target;

const PERIOD: Duration = Duration::from_secs(1);
/// Seconds that a graph shows.
const SPAN: f64 = 60.0;

struct Graph {
    title: &'static str,
    /// Reads the value that the graph follows.
    read: fn(&Counters) -> f64,
    /// The graph shows how fast the value rises, and not the value itself.
    is_rate: bool,
    colour: Color,
}

fn sum(counters: &Counters, wanted: &[Counter]) -> f64 {
    wanted.iter().filter_map(|&counter| counters.get(counter)).map(|count| count as f64).sum()
}

fn all_dropped(counters: &Counters) -> f64 {
    DropCause::ALL.iter().map(|&reason| counters.dropped(reason) as f64).sum()
}

fn graphs(role: &Role) -> [Graph; 4] {
    use Counter::*;
    let rate = |title, colour, read| Graph { title, read, is_rate: true, colour };
    let level = |title, read| Graph { title, read, is_rate: false, colour: Color::Cyan };
    match role {
        Role::Controller => [
            rate("New sessions", Color::Green, |all| sum(all, &[SessionsOpened])),
            rate("Refused or aborted", Color::Red, |all| {
                sum(all, &[RequestsRefused, SessionsAborted])
            }),
            level("Sessions", |all| sum(all, &[Sessions])),
            rate("Requests", Color::Yellow, |all| sum(all, &[NgRequests, DiameterRequests])),
        ],
        _ => [
            rate("Packets forwarded", Color::Green, |all| sum(all, &[Forwarded])),
            rate("Packets dropped", Color::Red, all_dropped),
            level("Calls", |all| sum(all, &[Calls])),
            rate("Transactions", Color::Yellow, |all| sum(all, &[Transactions])),
        ],
    }
}

struct Sample {
    at: Instant,
    status: Status,
}

impl Sample {
    /// How much a value has risen per second since an earlier sample. A restart in between gives 0.
    fn rise(&self, earlier: &Self, read: impl Fn(&Self) -> f64) -> f64 {
        ((read(self) - read(earlier)) / (self.at - earlier.at).as_secs_f64()).max(0.0)
    }
}

struct DropRate {
    reason: DropCause,
    per_second: f64,
}

struct Dashboard {
    /// The newest is last, and there is always one.
    samples: VecDeque<Sample>,
    /// Why the last request for a sample has failed, if it has.
    last_error: Option<String>,
}

impl Dashboard {
    fn draw_graph(
        &self,
        frame: &mut Frame<'_>,
        area: Rect,
        Graph { title, read, is_rate, colour }: &Graph,
    ) {
        let point = |(earlier, sample): (&Sample, &Sample)| {
            let value = if *is_rate {
                sample.rise(earlier, |one| read(&one.status.counters))
            } else {
                read(&sample.status.counters)
            };
            (-sample.at.elapsed().as_secs_f64(), value)
        };
        let points =
            Vec::from_iter(self.samples.iter().zip(self.samples.iter().skip(1)).map(point));
        let (highest, latest) = (
            points.iter().map(|point| point.1).fold(1.0, f64::max),
            points.last().map_or(0.0, |point| point.1),
        );
        let line = Dataset::default()
            .marker(Marker::Braille)
            .graph_type(GraphType::Line)
            .fg(*colour)
            .data(&points);
        let title =
            format!(" {title}: {}{} ", scaled(latest).trim_end(), if *is_rate { "/s" } else { "" });
        let chart = Chart::new(vec![line])
            .block(
                Block::bordered()
                    .title(title.bold())
                    .title_bottom(Line::from(format!(" last {SPAN} s ")).right_aligned().dim()),
            )
            .x_axis(Axis::default().bounds([-SPAN, 0.0]))
            .y_axis(
                Axis::default()
                    .bounds([0.0, highest])
                    .labels([0.0, highest].map(|end| format!("{:>6}", scaled(end).trim_end()))),
            );
        frame.render_widget(chart, area);
    }

    fn draw(&self, frame: &mut Frame<'_>) {
        let mut newest = self.samples.iter().rev();
        let Some(last) = newest.next() else { return };
        let (earlier, status) = (newest.next(), &last.status);
        let rise =
            |read: &dyn Fn(&Sample) -> f64| earlier.map_or(0.0, |earlier| last.rise(earlier, read));
        let drops = DropCause::ALL.iter().map(|&reason| DropRate {
            reason,
            per_second: rise(&|one| one.status.counters.dropped(reason) as f64),
        });
        let drops = Vec::from_iter(drops.filter(|row| row.per_second > 0.0));
        let drops = Table::new(&drops)
            .column("DROPS/S", |row| scaled(row.per_second))
            .column("REASON", |row| row.reason.name())
            .column("", |row| row.reason.meaning());
        let resources = resource_tables(status).concat();
        let tables = resources.clone() + &drops.render();
        let last_error = self.last_error.as_ref().map(|why| format!("PROBLEM: {why}\n"));
        let head = last_error.unwrap_or_default() + &headline(status);
        let head = Vec::from_iter(head.lines().map(|line| {
            match line.contains("PROBLEM") || line.contains("NOT REGISTERED") {
                true => Line::from(line).red().bold(),
                false => Line::from(line),
            }
        }));

        let (workers, height) = (&status.workers, frame.area().height);
        // Two more lines keep the graphs still while reasons come and go.
        let lengths = [
            head.len(),
            workers.len().div_ceil(2),
            tables.lines().count().max(resources.lines().count() + 3),
        ];
        let [of_head, of_workers, of_tables] =
            lengths.map(|lines| Length(lines.min((height / 3).into()) as u16));
        let [top, upper, lower, middle, bottom] =
            Layout::vertical([of_head, Fill(1), Fill(1), of_workers, of_tables])
                .areas(frame.area());
        frame.render_widget(Paragraph::new(head), top);
        let halves = |area| Layout::horizontal([Fill(1); 2]).spacing(1).areas::<2>(area);
        for (area, graph) in [upper, lower].into_iter().flat_map(halves).zip(&graphs(&status.role))
        {
            self.draw_graph(frame, area, graph);
        }
        for ((at, worker), area) in workers.iter().enumerate().zip(middle.rows().flat_map(halves)) {
            let worker_rise = |read: fn(&Worker) -> f64| {
                rise(&|one| one.status.workers.get(at).map_or(0.0, read))
            };
            let load = worker_rise(|worker| worker.busy_seconds);
            let packets = worker_rise(|worker| worker.packets as f64);
            let label = format!(
                "Core {:>2}: {:>3.0} % {:>6}pps",
                worker.core,
                100.0 * load.min(1.0),
                scaled(packets)
            );
            let gauge = LineGauge::default()
                .ratio(load.min(1.0))
                .label(label)
                .filled_symbol("█")
                .unfilled_symbol("·");
            frame.render_widget(
                gauge.filled_style(if load > 0.8 { Color::Red } else { Color::Green }),
                area,
            );
        }
        frame.render_widget(Paragraph::new(tables), bottom);
    }

    fn watch(&mut self, terminal: &mut DefaultTerminal, target: &Target) -> Result<()> {
        let mut due = Instant::now() + PERIOD;
        loop {
            terminal.draw(|frame| self.draw(frame))?;
            if event::poll(due.saturating_duration_since(Instant::now()))? {
                match event::read()? {
                    Event::Key(key)
                        if matches!(key.code, KeyCode::Char('q') | KeyCode::Esc)
                            || (key.code, key.modifiers)
                                == (KeyCode::Char('c'), KeyModifiers::CONTROL) =>
                    {
                        return Ok(());
                    }
                    _ => continue,
                }
            }
            self.last_error = match target.status() {
                Ok(status) => {
                    self.samples.push_back(Sample { at: Instant::now(), status });
                    None
                }
                Err(error) => Some(printable_lines(&format!("{error:#}"))),
            };
            self.samples.drain(..self.samples.len().saturating_sub(SPAN as usize + 1));
            due = Instant::now() + PERIOD;
        }
    }
}

pub fn run(target: &Target) -> Result<()> {
    ensure!(
        io::stdout().is_terminal(),
        "top needs a terminal; a script can use `tidegate status --json`"
    );
    let first = Sample { status: target.status()?, at: Instant::now() };
    let mut dashboard = Dashboard { samples: [first].into(), last_error: None };
    let outcome = ratatui::try_init()
        .map_err(Into::into)
        .and_then(|mut terminal| dashboard.watch(&mut terminal, target));
    ratatui::restore();
    outcome
}
