//! A report as the XML of JUnit, which CI systems display.

use std::fmt::Write;

use super::outcome::{Report, Search, Verdict};
use super::text::{printable, printable_lines};

/// `text` as XML. It must have no control characters but line feeds, since XML cannot hold those.
fn escaped(text: &str) -> String {
    let mut xml = String::with_capacity(text.len());
    for letter in text.chars() {
        match letter {
            '&' => xml.push_str("&amp;"),
            '<' => xml.push_str("&lt;"),
            '>' => xml.push_str("&gt;"),
            '"' => xml.push_str("&quot;"),
            '\u{fffe}' | '\u{ffff}' => xml.push(char::REPLACEMENT_CHARACTER),
            letter => xml.push(letter),
        }
    }
    xml
}

/// An element that says why a test case did not pass.
fn problem(element: &str, kind: &str, message: &str, details: &str) -> String {
    let message = escaped(&printable(message.lines().next().unwrap_or_default()));
    let details = escaped(&printable_lines(details));
    format!("      <{element} type=\"{kind}\" message=\"{message}\">{details}</{element}>\n")
}

/// One test case. Many readers show only one failure of each, so each violation is a case.
struct TestCase {
    name: String,
    verdict: Verdict,
    body: String,
}

impl Report {
    fn test_cases(&self, search: &Search) -> Vec<TestCase> {
        let case = |name, body| TestCase { name, verdict: search.verdict, body };
        match search.verdict {
            Verdict::Pass => vec![case(search.subject.clone(), String::new())],
            Verdict::Inconclusive => {
                let reason = self.reason.as_deref().unwrap_or("inconclusive");
                vec![case(search.subject.clone(), problem("error", "inconclusive", reason, reason))]
            }
            Verdict::Violation => {
                let violations = self.violations.iter().filter(|it| it.subject == search.subject);
                let failed = violations.map(|it| {
                    let body =
                        problem("failure", it.invariant.name(), &it.message, &it.to_string());
                    case(format!("{}: {} {}", it.subject, it.invariant, it.id), body)
                });
                failed.collect()
            }
        }
    }

    /// The report as JUnit XML. A subject that passed is one test case, each violation is a failed
    /// one, and a search that was inconclusive is one with an error.
    #[must_use]
    pub fn to_junit(&self) -> String {
        // The shards of a subject stand together as the worst of them.
        let mut searches: Vec<_> = self.searches.iter().collect();
        searches.sort_by_key(|search| (&search.subject, std::cmp::Reverse(search.verdict)));
        searches.dedup_by_key(|search| &search.subject);
        let cases: Vec<_> =
            searches.into_iter().flat_map(|search| self.test_cases(search)).collect();
        let count = |verdict| cases.iter().filter(|case| case.verdict == verdict).count();
        let totals = format!(
            "name=\"wreckon\" tests=\"{}\" failures=\"{}\" errors=\"{}\" time=\"{:.3}\"",
            cases.len(),
            count(Verdict::Violation),
            count(Verdict::Inconclusive),
            self.seconds,
        );
        let mut xml = format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites {totals}>\n  <testsuite {totals}>\n"
        );
        for TestCase { name, body, .. } in &cases {
            let name = escaped(&printable(name));
            let _ = write!(
                xml,
                "    <testcase classname=\"wreckon\" name=\"{name}\">\n{body}    </testcase>\n"
            );
        }
        let searched = self.searches.iter().map(|search| format!("{search}\n"));
        let warnings = self.warnings.iter().map(|warning| format!("warning: {warning}\n"));
        let summary = escaped(&printable_lines(&searched.chain(warnings).collect::<String>()));
        xml + &format!("    <system-out>{summary}</system-out>\n  </testsuite>\n</testsuites>\n")
    }
}
