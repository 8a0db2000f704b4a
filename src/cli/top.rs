//! `tidegate top`.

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
use serde_json::{Value, json};
use tidegate_shared::DropReason;

use super::client::Target;
use super::show::{equipment, headline};
use super::table::{items, printable_lines, scaled, table, text};

const PERIOD: Duration = Duration::from_secs(1);
/// Seconds that a graph shows.
const SPAN: f64 = 60.0;

struct Graph {
    title: &'static str,
    counters: Vec<&'static str>,
    /// Otherwise it shows the counters themselves.
    is_rate: bool,
    colour: Color,
}

fn graphs(status: &Value) -> [Graph; 4] {
    let rate = |title, counters: &[_], colour| Graph {
        title,
        counters: counters.into(),
        is_rate: true,
        colour,
    };
    let level = |title, counter| Graph { is_rate: false, ..rate(title, &[counter], Color::Cyan) };
    match status["role"] == "controller" {
        true => [
            rate("New sessions", &["sessions_opened"], Color::Green),
            rate("Refused or aborted", &["requests_refused", "sessions_aborted"], Color::Red),
            level("Sessions", "sessions"),
            rate("Requests", &["ng_requests", "diameter_requests"], Color::Yellow),
        ],
        false => [
            rate("Packets forwarded", &["forwarded"], Color::Green),
            rate(
                "Packets dropped",
                &Vec::from_iter(DropReason::ALL.iter().map(|reason| reason.name())),
                Color::Red,
            ),
            level("Calls", "calls"),
            rate("Transactions", &["transactions"], Color::Yellow),
        ],
    }
}

struct Sample {
    at: Instant,
    status: Value,
}

impl Sample {
    fn sum(&self, counters: &[&str]) -> f64 {
        counters.iter().filter_map(|name| self.status["counters"][name].as_f64()).sum()
    }

    /// By the second. A restart gives 0.
    fn rise(&self, earlier: &Self, read: impl Fn(&Self) -> f64) -> f64 {
        ((read(self) - read(earlier)) / (self.at - earlier.at).as_secs_f64()).max(0.0)
    }
}

struct Screen {
    /// The newest is last, and there is always one.
    samples: VecDeque<Sample>,
    /// Why the last attempt gave none.
    trouble: Option<String>,
}

impl Screen {
    fn draw_graph(
        &self,
        frame: &mut Frame<'_>,
        area: Rect,
        Graph { title, counters, is_rate, colour }: &Graph,
    ) {
        let point = |(earlier, sample): (&Sample, &Sample)| {
            let value = if *is_rate {
                sample.rise(earlier, |one| one.sum(counters))
            } else {
                sample.sum(counters)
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
        let drops =
            DropReason::ALL.iter().map(|reason| (reason, rise(&|one| one.sum(&[reason.name()]))));
        let drops = drops
            .filter(|(_, rate)| *rate > 0.0)
            .map(|(reason, rate)| json!([scaled(rate), reason.name(), reason.meaning()]));
        let tables = equipment(status).concat()
            + &table(
                &Vec::from_iter(drops),
                &[("DROPS/S", "/0", text), ("REASON", "/1", text), ("", "/2", text)],
            );
        let trouble = self.trouble.as_ref().map(|why| format!("PROBLEM: {why}\n"));
        let head = trouble.unwrap_or_default() + &headline(status);
        let head = Vec::from_iter(head.lines().map(|line| {
            match line.contains("PROBLEM") || line.contains("NOT REGISTERED") {
                true => Line::from(line).red().bold(),
                false => Line::from(line),
            }
        }));

        let (workers, height) = (items(&status["workers"]), frame.area().height);
        // Two more lines keep the graphs still while reasons come and go.
        let lengths = [
            head.len(),
            workers.len().div_ceil(2),
            tables.lines().count().max(equipment(status).concat().lines().count() + 3),
        ];
        let [of_head, of_workers, of_tables] =
            lengths.map(|lines| Length(lines.min((height / 3).into()) as u16));
        let [top, upper, lower, middle, bottom] =
            Layout::vertical([of_head, Fill(1), Fill(1), of_workers, of_tables])
                .areas(frame.area());
        frame.render_widget(Paragraph::new(head), top);
        let halves = |area| Layout::horizontal([Fill(1); 2]).spacing(1).areas::<2>(area);
        for (area, graph) in [upper, lower].into_iter().flat_map(halves).zip(&graphs(status)) {
            self.draw_graph(frame, area, graph);
        }
        for ((at, worker), area) in workers.iter().enumerate().zip(middle.rows().flat_map(halves)) {
            let [load, packets] = ["busy_seconds", "packets"]
                .map(|key| rise(&|one| one.status["workers"][at][key].as_f64().unwrap_or(0.0)));
            let label = format!(
                "Core {:>2}: {:>3.0} % {:>6}pps",
                text(&worker["core"]),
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
            let sample =
                target.json("GET /status").map(|status| Sample { at: Instant::now(), status });
            self.trouble = sample
                .map(|sample| self.samples.push_back(sample))
                .err()
                .map(|error| printable_lines(&format!("{error:#}")));
            self.samples.drain(..self.samples.len().saturating_sub(SPAN as usize + 1));
            due = Instant::now() + PERIOD;
        }
    }
}

pub(super) fn run(target: &Target) -> Result<()> {
    ensure!(
        io::stdout().is_terminal(),
        "top needs a terminal; a script can use `tidegate status --json`"
    );
    let first = Sample { status: target.json("GET /status")?, at: Instant::now() };
    let mut screen = Screen { samples: [first].into(), trouble: None };
    let outcome = ratatui::try_init()
        .map_err(Into::into)
        .and_then(|mut terminal| screen.watch(&mut terminal, target));
    ratatui::restore();
    outcome
}
