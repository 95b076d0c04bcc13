//! The simulator against published measurements.

use crate::support::command;

/// Where it stays wrong: the machine, the row and the threads. docs/performance.md says so too.
const MISSES: [&str; 6] = [
    "Graviton 2: Three-state mutex: 4",
    "Graviton 2: Spin lock: 16",
    "Graviton 2: Order: 1",
    "Graviton 2: Order: 4",
    "Graviton 2: Order: 16",
    "Two Xeon E5-2680 v4: `DistributedMutex`: 2",
];

fn cells(line: &str) -> Vec<&str> {
    line.trim_matches('|').split('|').map(str::trim).collect()
}

/// A heading, without what follows its first comma.
fn subject(heading: &str) -> &str {
    heading.split_once(',').unwrap().0
}

#[test]
fn published_figures_are_met_within_35_percent_and_in_order_but_for_the_known_misses() {
    let output = command("predict");
    assert!(output.status.success(), "{output:?}");
    let text = String::from_utf8(output.stdout).unwrap();
    let (mut figures, mut misses) = (0, Vec::new());
    for table in text.split("\n\n").skip(1) {
        let rows: Vec<_> = table.lines().map(cells).collect();
        for row in &rows[2..] {
            for (heading, cell) in rows[0].iter().zip(row).skip(1) {
                let misses_here = match cell.trim_matches('*').split_once('/') {
                    Some((simulated, real)) => {
                        let ratio =
                            simulated.parse::<f64>().unwrap() / real.parse::<f64>().unwrap();
                        assert!((0.5..2.0).contains(&ratio), "{cell} in\n{text}");
                        figures += 1;
                        (ratio - 1.0).abs() > 0.35
                    }
                    None => *cell != "right",
                };
                assert_eq!(cell.starts_with("**"), misses_here, "{cell} in\n{text}");
                if misses_here {
                    let (machine, threads) = (subject(rows[0][0]), subject(heading));
                    misses.push(format!("{machine}: {}: {threads}", row[0]));
                }
            }
        }
    }
    assert_eq!(figures, 4 * 5 + 2 * 8, "{text}");
    assert_eq!(misses, MISSES, "{text}");
}
