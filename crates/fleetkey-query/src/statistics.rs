//! The aggregates that SQLite lacks, for rows that are in one place: in a view, a subquery or a window.

use std::collections::VecDeque;

use fleetkey_tally::Value as Tallied;
use fleetkey_tally::internal::{Measure, State};
use rusqlite::functions::{self, Context};
use rusqlite::{Connection, Error, Result};

use crate::extensions::{FLAGS, pair};
use crate::functions::{Aggregate, STATISTICS};
use crate::{Value, value};

/// The rows in a group, or in a window's frame.
pub(crate) struct Frame {
    /// With its percentage, which comes with the rows.
    function: Aggregate,
    inputs: VecDeque<Tallied>,
    /// That of `inputs`. No state can forget a row, so it is made anew once one has left.
    state: Option<State>,
}

pub(crate) fn add(db: &Connection) -> Result<()> {
    STATISTICS.into_iter().try_for_each(|(name, function)| {
        db.create_window_function(name, function.arity() as i32, FLAGS, function)
    })
}

impl functions::Aggregate<Frame, Value> for Aggregate {
    fn init(&self, context: &mut Context<'_>) -> Result<Frame> {
        let function = match self {
            Self::Percentile { .. } => context.get(1).ok().and_then(|percent| self.at(percent)),
            _ => Some(*self),
        };
        let function = function.ok_or_else(|| failure("a percentage is a number from 0 to 100"))?;
        Ok(Frame { function, inputs: VecDeque::new(), state: None })
    }

    fn step(&self, context: &mut Context<'_>, frame: &mut Frame) -> Result<()> {
        let input = match self.measure() {
            Measure::Devices => Tallied::Integer(1),
            Measure::Comoments => pair(context)?,
            measure => value::input(measure, context.get_raw(0))?,
        };
        if let Some(state) = &mut frame.state {
            state.add(input.clone());
        }
        frame.inputs.push_back(input);
        Ok(())
    }

    fn finalize(&self, _: &mut Context<'_>, mut frame: Option<Frame>) -> Result<Value> {
        functions::WindowAggregate::value(self, frame.as_mut())
    }
}

impl functions::WindowAggregate<Frame, Value> for Aggregate {
    fn value(&self, frame: Option<&mut Frame>) -> Result<Value> {
        let finished = match frame {
            None => self.finish(&State::new(self.measure())),
            Some(Frame { function, inputs, state }) => {
                function.finish(state.get_or_insert_with(|| {
                    let mut state = State::new(self.measure());
                    inputs.iter().for_each(|input| _ = state.add(input.clone()));
                    state
                }))
            }
        };
        finished.map_err(|_| failure("the aggregate has no value"))
    }

    /// Rows leave a frame in the order in which they came.
    fn inverse(&self, _: &mut Context<'_>, frame: &mut Frame) -> Result<()> {
        frame.inputs.pop_front();
        frame.state = None;
        Ok(())
    }
}

fn failure(reason: &'static str) -> Error {
    Error::UserFunctionError(reason.into())
}
