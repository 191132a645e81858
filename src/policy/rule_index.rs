//! Finds the few rules that could match a path, where one destination has many.
//!
//! A pattern is filed under a word that one of its segments must start with. The index only leaves
//! rules out: those that it gives are still tried in full, and in their order.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashMap;

use super::{DestinationMap, LoosePath, PathPattern, PlainPath, Rule, RuleTier};

/// Fewer rules than this are quicker to try than to look up.
const MIN_INDEXED: usize = 16;

/// The rules with one destination, by their positions among all rules.
#[derive(Debug)]
pub struct RuleGroup {
    pub first_tier: Option<RuleTier>,
    pub scrubs: bool,
    all: Vec<usize>,
    by_path: Option<Box<PathIndex>>,
}

#[derive(Debug, Default)]
struct PathIndex {
    /// Those with no pattern, or with one that has no word.
    unfiled: Vec<usize>,
    /// For each segment.
    filed: Vec<Words>,
}

#[derive(Debug, Default)]
struct Words {
    rules: HashMap<String, Vec<usize>>,
    lengths: BTreeSet<usize>,
}

pub fn group(rules: &DestinationMap<Arc<Rule>>) -> DestinationMap<RuleGroup> {
    let mut groups = HashMap::<_, Vec<_>>::default();
    for (position, (destination, rule)) in rules.iter().enumerate() {
        groups
            .entry(destination)
            .or_default()
            .push((position, &**rule));
    }
    let groups = groups.into_iter();
    groups
        .map(|(destination, rules)| (destination.clone(), RuleGroup::new(&rules)))
        .collect()
}

impl RuleGroup {
    fn new(rules: &[(usize, &Rule)]) -> Self {
        Self {
            first_tier: rules.iter().filter_map(|(_, rule)| rule.tier()).min(),
            scrubs: rules.iter().any(|(_, rule)| rule.scrub),
            all: rules.iter().map(|(position, _)| *position).collect(),
            by_path: (rules.len() >= MIN_INDEXED).then(|| PathIndex::new(rules).into()),
        }
    }

    /// At least those that match `path`, as it is or as a lenient server reads it.
    pub fn candidates(&self, path: &str) -> Cow<'_, [usize]> {
        let found = self.by_path.as_ref().and_then(|index| {
            // An ambiguous path is refused by the first rule that looks at paths.
            Some(index.find(&PlainPath::new(path).ok()?))
        });
        found.map_or(Cow::Borrowed(&self.all), Cow::Owned)
    }
}

impl PathIndex {
    fn new(rules: &[(usize, &Rule)]) -> Self {
        let mut uses = HashMap::<_, usize>::default();
        let patterns = rules.iter().flat_map(|(_, rule)| &rule.paths);
        for word in patterns.flat_map(PathPattern::words) {
            *uses.entry(word).or_default() += 1;
        }
        let mut index = Self::default();
        for (position, rule) in rules {
            let rarest = |pattern: &PathPattern| pattern.words().min_by_key(|word| uses[word]);
            let words: Option<Vec<_>> = rule.paths.iter().map(rarest).collect();
            match words.filter(|words| !words.is_empty()) {
                Some(words) => words
                    .into_iter()
                    .for_each(|word| index.file(word, *position)),
                None => index.unfiled.push(*position),
            }
        }
        index
    }

    fn file(&mut self, (segment, word): (usize, String), position: usize) {
        if self.filed.len() <= segment {
            self.filed.resize_with(segment + 1, Words::default);
        }
        let words = &mut self.filed[segment];
        words.lengths.insert(word.len());
        words.rules.entry(word).or_default().push(position);
    }

    fn find(&self, path: &PlainPath<'_>) -> Vec<usize> {
        let mut found = self.unfiled.clone();
        let (strict, loose) = (path.as_str().to_ascii_lowercase(), LoosePath::new(path));
        let other = Some(loose.as_str()).filter(|loose| *loose != strict);
        for reading in [&*strict].into_iter().chain(other) {
            for (segment, words) in reading.split('/').skip(1).zip(&self.filed) {
                let starts = words
                    .lengths
                    .iter()
                    .filter_map(|length| segment.get(..*length));
                found.extend(starts.filter_map(|start| words.rules.get(start)).flatten());
            }
        }
        found.sort_unstable();
        found.dedup();
        found
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::policy::tests::seeded;
    use crate::policy::{MadeBy, Source};

    const GLOB: &str = r"(/(\*\*|\*|a|A|ab|b\.|k|\x{212a}|a\*|\*b|\{a,b/a\}|a\[b/\]|)){1,4}";
    const PATH: &str = r"(/(a|A|ab|b|b\.|\.\.\.|k|%E2%84%AA|%61|%2561|a%3Fb)){1,4}/?";

    proptest! {
        #![proptest_config(ProptestConfig { cases: 200, ..seeded() })]

        #[test]
        fn no_rule_that_could_match_is_left_out(
            globs in prop::collection::vec(prop::collection::vec(GLOB, 1..3), MIN_INDEXED),
            paths in prop::collection::vec(PATH, 30),
        ) {
            let source = Source::Token(Default::default());
            let bare = Rule::new("example.com".parse()?, source, MadeBy::File { line: 1 });
            let rules = Vec::from_iter(globs.iter().map(|globs| Rule {
                paths: globs.iter().filter_map(|glob| glob.parse().ok()).collect(),
                ..bare.clone()
            }));
            let group = RuleGroup::new(&Vec::from_iter(rules.iter().enumerate()));
            for path in paths {
                let plain = PlainPath::new(&path)?;
                let loose = LoosePath::new(&plain);
                let fits = |glob: &PathPattern| glob.matches(&plain) || glob.matches_loosely(&loose);
                let found = group.candidates(&path);
                for (position, rule) in rules.iter().enumerate() {
                    let is_missed = rule.paths.iter().any(fits) && !found.contains(&position);
                    prop_assert!(!is_missed, "{} by {:?}", path, globs[position]);
                }
            }
        }
    }
}
