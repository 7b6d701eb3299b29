//! For each prefix of the page, where its packets go and why.

use crate::forwarding::{Forwarding, Step};
use crate::{Outage, Plan, work};
use serde_json::{Value, json};
use std::collections::HashMap;
use steadyd_config::Selector;
use steadyd_proto::Prefix;
use steadyd_rib::report::explain::{StepView, Trace};

/// Of one router's routes to a prefix, and of the steps of policy that each has taken.
const MAX_CANDIDATES: usize = 6;
const MAX_STEPS: usize = 6;
/// A route can have thousands of communities.
const MAX_TEXT_LEN: usize = 300;

impl Forwarding<'_> {
    /// For each site, the nodes that its packets go to, or their fate. A node stands once for each link.
    pub(super) fn all_steps(&self, traffic: Option<Selector>) -> Vec<Vec<Step>> {
        (0..self.plan.underlay.sites.len()).map(|site| self.steps(site, traffic)).collect()
    }
}

fn without_directory(step: &StepView) -> String {
    let file = step.file.rsplit('/').next().unwrap_or_default().into();
    StepView { file, ..step.clone() }.to_string()
}

/// Its sender, the verdict, the route, and the last steps of policy.
fn lines(trace: &Trace) -> Vec<String> {
    let route = trace.result.as_ref().or(trace.received.as_ref()).map(|route| route.in_brief());
    let steps = trace.steps[trace.steps.len().saturating_sub(MAX_STEPS)..].iter();
    let first = [
        trace.neighbor.as_deref().unwrap_or_default().into(),
        trace.verdict.clone(),
        route.unwrap_or_default(),
    ];
    let cut = |text: String| match text.floor_char_boundary(MAX_TEXT_LEN) {
        end if end < text.len() => format!("{}…", &text[..end]),
        _ => text,
    };
    first.into_iter().chain(steps.map(without_directory)).map(cut).collect()
}

impl Plan {
    /// A number is a node, and a word is a fate.
    pub(super) fn steps_for_page(&self, steps: &[Step]) -> Value {
        let step = |step: &Step| match *step {
            Step::To(site) => json!(site),
            Step::Exit(session) => json!(self.outside_node(session)),
            Step::End(fate) => json!(fate),
        };
        steps.iter().map(step).collect()
    }

    /// The texts come second. Many recur, so the first part has their numbers.
    pub(super) fn routes_for_page(
        &self,
        prefixes: &[Prefix],
        outage: &Outage,
    ) -> (Vec<Value>, Vec<String>) {
        let solved = work::map("explaining", prefixes, |&prefix| {
            let forwarding = self.forwarding(prefix, outage);
            if let Err(why) = forwarding.check_settled() {
                return (json!({"prefix": prefix, "unsettled": why}), Vec::new());
            }
            let of_class = |(_, traffic)| {
                Vec::from_iter(
                    forwarding.all_steps(traffic).iter().map(|steps| self.steps_for_page(steps)),
                )
            };
            let solution = self.solve(prefix, outage);
            let reasons = (0..self.routers.len()).map(|router| {
                let candidates = self.explain_at(router, &solution).candidates;
                (
                    candidates.len(),
                    Vec::from_iter(candidates.iter().take(MAX_CANDIDATES).map(lines)),
                )
            });
            let steps = Vec::from_iter(self.traffic().map(of_class));
            (
                json!({"prefix": prefix, "steps": steps, "outside": forwarding.fate_outside()}),
                reasons.collect(),
            )
        });
        let mut texts = Vec::new();
        let mut numbers = HashMap::new();
        let mut number = |text: String| {
            *numbers.entry(text).or_insert_with_key(|text| {
                texts.push(text.clone());
                texts.len() - 1
            })
        };
        let mut routes = Vec::new();
        for (mut route, reasons) in solved {
            let of_router = |(count, candidates): (usize, Vec<Vec<String>>)| {
                let numbered = candidates
                    .into_iter()
                    .map(|lines| Vec::from_iter(lines.into_iter().map(&mut number)));
                json!([count, Vec::from_iter(numbered)])
            };
            route["why"] = reasons.into_iter().map(of_router).collect();
            routes.push(route);
        }
        (routes, texts)
    }
}
