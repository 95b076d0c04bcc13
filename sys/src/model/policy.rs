//! The waiting policy's answers. A clock would make them unrepeatable, so the model chooses.

use super::execution::Execution;
use super::run::SEEN;
use super::thread;

/// What the waiting policy is asked. Each has a plain answer, and others that use up one of
/// [`Model::decisions`](super::Model::decisions).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Question {
    /// Sleep; or look again, with or without a yield.
    Spin,
    /// Compete with sleepers at once; or nap first.
    Nap,
    /// The waiter is not starving; or it is.
    Starving,
    /// Give way until the time limit; or stop early, or go on past it.
    GiveWay,
    /// A try call takes an offered lock at once; or naps first.
    TryGivesWay,
    /// Go on; or rest.
    Rest,
    /// Wake only the new owner; or those behind it too.
    Lead,
    /// A `Select` tries two operations in the order given; or in the other.
    Order,
}

impl Question {
    /// Each, with the function that asks it.
    const ALL: [(Self, &str); 8] = [
        (Self::Spin, "::until"),
        (Self::Nap, "::take_turns"),
        (Self::Starving, "::is_starving"),
        (Self::GiveWay, "::gives_way"),
        (Self::TryGivesWay, "::give_way_while"),
        (Self::Rest, "::rests"),
        (Self::Lead, "::places"),
        (Self::Order, "::below"),
    ];

    /// A closure's type is named after the function that it is in.
    fn answered_by<F>() -> Self {
        let name = std::any::type_name::<F>();
        let function = name.split(['<', '{']).next().unwrap_or(name);
        let function = function.trim_end_matches(':');
        let known = Self::ALL.iter().find(|(_, end)| function.ends_with(end));
        (known.unwrap_or_else(|| panic!("the model has no `Question` for {name}"))).0
    }

    pub(super) const fn bit(self) -> u8 {
        1 << self as u8
    }
}

/// Stands for the waiting policy. The first of `answers` is the plain one.
pub fn decide<T: Copy, F: FnOnce() -> T>(answers: &[T], _policy: F) -> T {
    if let [only] = answers {
        return *only;
    }
    let (execution, question) = (Execution::current(), Question::answered_by::<F>());
    let model = *execution.model.borrow();
    if model.questions & question.bit() == 0 {
        return answers[usize::from(model.starving && question == Question::Starving)];
    }
    let other = (answers[1..].iter()).find(|_| model.decisions > 0 && execution.toss());
    execution.model.borrow_mut().decisions -= u32::from(other.is_some());
    thread::with_current(|thread| match other {
        Some(_) => thread.answers |= question.bit(),
        None => thread.answers &= !question.bit(),
    });
    *other.unwrap_or(&answers[0])
}

/// Whether the caller has been told to rest, and has changed no word since.
pub(super) fn is_resting() -> bool {
    thread::with_current(|thread| thread.answers & Question::Rest.bit() != 0)
}

/// Reports the caller's change of a word, with the answers that led to it.
pub(super) fn note_change(old: u32, new: u32) {
    let execution = Execution::current();
    (execution.history.borrow_mut()).push((thread::index(), old, new));
    let answers = match execution.model.borrow().questions {
        0 => 0,
        _ => thread::with_current(|thread| std::mem::take(&mut thread.answers)),
    };
    SEEN.with_borrow_mut(|report| {
        report.changes.insert((old, new));
        for (question, _) in Question::ALL {
            if answers & question.bit() != 0 {
                report.prompted.insert((question, old, new));
            }
        }
    });
}
