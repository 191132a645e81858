//! A bar chart of requests over time.

use std::time::Duration;

use maud::{Markup, html};

use super::layout::count;
use crate::clock::{DAY, Timestamp};
use crate::control::store::Hour;

const HOUR: Duration = Duration::from_secs(60 * 60);
const HEIGHT: i64 = 100;
/// A bar is narrower than its slot by a gap.
const SLOT: usize = 10;
const BAR: usize = 8;

struct Bar {
    label: String,
    requests: i64,
    refused: i64,
}

/// By the hour while all of it fits in two days, and else by the day.
pub fn chart(hours: &[Hour]) -> Markup {
    let is_recent = hours
        .iter()
        .all(|hour| Timestamp::now().since(hour.start) < 48 * HOUR);
    let (step, slots, span) = match is_recent {
        true => (HOUR, 48, "48 hours"),
        false => (DAY, 31, "30 days"),
    };
    let bars = bars(hours, step, slots);
    let peak = bars
        .iter()
        .map(|bar| bar.requests)
        .max()
        .unwrap_or_default()
        .max(1);
    // A single request still shows.
    let height = |requests: i64| (requests.saturating_mul(HEIGHT) / peak).max(requests.min(1) * 2);
    let total = |of: fn(&Bar) -> i64| bars.iter().map(of).sum::<i64>();
    let requests = count(total(|bar| bar.requests), "request");
    let summary = format!(
        "{requests} in the last {span}, {} refused",
        total(|bar| bar.refused)
    );
    let unit = if is_recent { "hour" } else { "day" };
    html! { figure.chart {
        figcaption { (summary) span.muted { "At most " (peak) " in one " (unit) } }
        svg role="img" aria-label=(summary) viewBox={ "0 0 " (bars.len() * SLOT) " " (HEIGHT) } preserveAspectRatio="none" {
            @for (index, bar) in bars.iter().enumerate().filter(|(_, bar)| bar.requests > 0) {
                g {
                    title { (bar.label) ": " (count(bar.requests, "request")) ", " (bar.refused) " refused" }
                    @for (class, requests) in [("sent", bar.requests), ("refused", bar.refused)] {
                        rect class=(class) x=(index * SLOT + 1) width=(BAR)
                            y=(HEIGHT - height(requests)) height=(height(requests)) {}
                    }
                }
            }
        }
        div.axis aria-hidden="true" {
            span { (bars.first().map_or("", |bar| &bar.label)) }
            span { span.key.sent { "sent" } span.key.refused { "refused" } }
            span { "now" }
        }
    } }
}

fn bars(hours: &[Hour], step: Duration, slots: u64) -> Vec<Bar> {
    let slot_of = |time: Timestamp| time.seconds() / step.as_secs();
    let last = slot_of(Timestamp::now());
    let bar = |slot: u64| {
        let within = || hours.iter().filter(|hour| slot_of(hour.start) == slot);
        let start = Timestamp::from_seconds(slot * step.as_secs()).to_string();
        Bar {
            label: if step == DAY {
                start[..10].to_owned()
            } else {
                format!("{} UTC", start[..16].replace('T', " "))
            },
            requests: within().map(|hour| hour.requests).sum(),
            refused: within().map(|hour| hour.refused).sum(),
        }
    };
    ((last + 1).saturating_sub(slots)..=last).map(bar).collect()
}
