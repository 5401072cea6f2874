//! Random rows and random queries over them.
//!
//! Where values are equal but look different (1 and 1.0), SQL lets either stand for both. Such
//! terms are `Loose`: they are shown, compared and sorted, but not computed with.

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

pub const SCHEMA: &str = "
    CREATE TABLE r (device INTEGER, n INTEGER, big INTEGER, x REAL, Tariff TEXT, day TEXT, u);
    CREATE VIEW v AS SELECT device, n, big, x, Tariff, day, u FROM r WHERE n IS NOT 3;
    CREATE VIEW h AS SELECT DISTINCT device AS home, device % 3 AS k, 'h' || device % 2 AS kind FROM r;";

const CELLS: [&str; 6] = [
    "NULL|0|1|1|2|3|-1|7|'abc'|2.5",
    "NULL|1|-5|9223372036854775807|-9223372036854775807|4611686018427387904|9007199254740993",
    "NULL|0.0|1.0|0.25|-3.5|1024.125|0.1|17.3|1e6|'n/a'",
    "NULL|'a'|'A'|'a '|'b'|'B'|''|'1'|'10'|'2'|'é'|'it''s'",
    "NULL|'2013-01-01'|'2013-01-31 23:30:00'|'2012-02-29'|'2013-02-01T00:00'|'never'",
    "NULL|1|1.0|2|2.5|'1'|' 2 '|'1.0'|'3x'|'a'|'A'|x'31'|x''|9007199254740993|9007199254740992.0",
];
const COLUMNS: &str = "n|big|x|Tariff|day|u|N|\"tariff\"|[x]|`n`|device";
const LITERALS: &str =
    "NULL|0|1|2|-1|3|10|0.5|1.0|1e2|0x10|1_000|'1'|'2'|'a'|'A'|'b'|'a%'|''|x'31'|TRUE|FALSE";
const OPERATORS: &str = "+ - * / % || & | << >> < <= > >= = == != <> AND OR IS LIKE GLOB";
const COMPARISONS: &str = "=|<|>=|<>|IS|IS NOT|IS DISTINCT FROM";

/// Each `@` takes an operand. Few are in parentheses, so that precedence is put to the test.
const FORMS: &str = "(@)|(@)|- @|+ @|~ @|NOT @|@ ISNULL|@ NOT NULL|@ IS NOT @|@ IS TRUE\
    |@ NOT LIKE @|(@ LIKE (@) ESCAPE '!')|@ BETWEEN (@) AND @|@ NOT BETWEEN 1 AND '2'|@ IN (@, @)\
    |@ NOT IN (1, '2', 'a')|(@, @) < (@, @)|CASE WHEN @ THEN @ END|CASE @ WHEN @ THEN @ ELSE @ END\
    |CAST(@ AS INT)|CAST(@ AS VARCHAR(9))|CAST(@ AS DOUBLE PRECISION)|CAST(@ AS DECIMAL)\
    |@ COLLATE NOCASE|@ COLLATE RTRIM|coalesce(@, @)|nullif(@, @)|iif(@, @, @)|max(@, @)|length(@)\
    |upper(@)|substr(@, 1, 2)|round(@, 1)|typeof(@)|trim(@, 'a ')|replace(@, 'a', 'bb')|instr(@, @)\
    |strftime('%m', @)|date(@, '+1 day')|printf('%5.2f', @)";

/// Equal values of these look the same.
const EXACT_FORMS: &str = "quote(@)|CAST(@ AS INTEGER)|CAST(@ AS REAL)|(@) > 1|typeof(@)|length(@)";
const EXACT_TERMS: &str =
    "n|Tariff|tariff|x|big|day|+n|CAST(n AS TEXT)|device % 2|lower(Tariff)|strftime('%Y-%m', day)";
const LOOSE_TERMS: &str =
    "u|u|Tariff COLLATE NOCASE|Tariff COLLATE RTRIM|u COLLATE NOCASE|coalesce(u, n)|n % 2";

/// How closely a result column must match.
#[derive(Clone, Copy, PartialEq)]
pub enum Match {
    Exact,
    Loose,
    /// Right only to rounding, so nothing may be decided by it.
    Rounded,
}

#[derive(Clone)]
pub struct Query {
    pub sql: String,
    pub min_group: u32,
    /// The same query with the minimum group written out in `HAVING`.
    pub plain: String,
    /// Every aggregate of every group, whatever `HAVING` and `LIMIT` keep.
    pub unfiltered: String,
    pub columns: Vec<Match>,
}

/// With the flag, queries read `source`, and use what only an extended query can.
pub struct Generator(pub StdRng, pub bool);

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self(StdRng::seed_from_u64(seed), false)
    }

    /// The statements that fill each device's table.
    pub fn devices(&mut self) -> Vec<String> {
        let most_rows = if self.0.random_bool(0.05) { 0 } else { 6 };
        let devices = 0..self.0.random_range(1..10);
        devices
            .map(|id| (0..self.0.random_range(0..=most_rows)).map(|_| self.row(id)).collect())
            .collect()
    }

    fn row(&mut self, device: u32) -> String {
        format!(
            "INSERT INTO r VALUES ({device}, {});",
            CELLS.map(|cells| self.pick(cells)).join(", ")
        )
    }

    pub fn query(&mut self) -> Query {
        let keys: Vec<_> = (0..self.0.random_range(0..3)).map(|_| self.term()).collect();
        let aggregates: Vec<_> = (0..self.0.random_range(1..4)).map(|_| self.aggregate()).collect();
        let mut outputs = [keys.clone(), aggregates].concat();
        let mut operands =
            vec!["COUNT(*)".to_owned(), self.pick("SUM(n)|MIN(Tariff)|MAX(x)").into()];
        operands
            .extend(outputs.iter().filter(|o| o.1 == Match::Exact).map(|o| format!("({})", o.0)));
        let source =
            format!("FROM {}", self.pick(if self.1 { "source" } else { "r|r|R|main.r|v|r AS t" }));
        let mut filter = self.maybe(0.3, |g| format!("WHERE {}", g.scalar(2)));
        if self.1 {
            filter = if filter.is_empty() {
                "WHERE kept".into()
            } else {
                filter.replacen("WHERE ", "WHERE kept AND (", 1) + ")"
            };
        }
        let all = outputs.iter().map(|o| o.0.as_str()).collect::<Vec<_>>().join(", ");
        let all_keys = clause("GROUP BY", keys.iter().map(|key| key.0.clone()).collect());
        let unfiltered = format!("SELECT {all} {source} {filter} {all_keys}");
        for _ in 0..self.0.random_range(0..3) {
            outputs.push((self.expression(2, &operands), Match::Exact));
        }

        let has_window = self.1 && self.0.random_bool(0.3);
        if has_window {
            outputs.push((self.window(&keys), Match::Exact));
        }

        // Each output, and the ways in which a later clause may refer to it.
        let (mut selected, mut references) = (Vec::new(), Vec::new());
        for (index, (sql, _)) in outputs.iter().enumerate() {
            let mut ways = vec![(index + 1).to_string()];
            ways.extend((index < keys.len()).then(|| sql.clone()));
            let alias = self.maybe(0.4, |_| format!("c{index}"));
            ways.extend((!alias.is_empty()).then(|| alias.clone()));
            selected.push(if alias.is_empty() { sql.clone() } else { format!("{sql} AS {alias}") });
            references.push(ways);
        }
        let refer =
            |g: &mut Self, index: usize| references[index].choose(&mut g.0).unwrap().clone();
        let group_by = clause("GROUP BY", (0..keys.len()).map(|key| refer(self, key)).collect());

        let decisive: Vec<_> =
            (0..outputs.len()).filter(|i| outputs[*i].1 != Match::Rounded).collect();
        let having = match (self.0.random_range(0..7), decisive.choose(&mut self.0)) {
            (0, _) => self.expression(2, &operands),
            (1, Some(&index)) if !outputs[index].0.contains(" OVER ") => {
                let alias = references[index].iter().find(|way| **way == format!("c{index}"));
                let subject = alias.unwrap_or(&outputs[index].0);
                format!("({subject}) {} {}", self.pick(COMPARISONS), self.pick(LITERALS))
            }
            _ => String::new(),
        };

        let distinct =
            outputs.iter().all(|o| o.1 == Match::Exact) && !has_window && self.0.random_bool(0.1);
        let mut order = Vec::new();
        if has_window || !distinct && self.0.random_bool(0.5) {
            order.extend(decisive.choose(&mut self.0).map(|index| refer(self, *index)));
            order.push(format!("coalesce({}, 0)", self.expression(1, &operands)));
            order.shuffle(&mut self.0);
            // SQL leaves the order of ties open, so the keys settle them.
            order.extend((0..keys.len()).map(|key| refer(self, key)));
            order
                .iter_mut()
                .for_each(|term| *term += self.pick("|| DESC| ASC NULLS LAST| DESC NULLS FIRST"));
        }
        let tail = format!(
            "{} {}",
            clause("ORDER BY", order),
            self.pick("||||||LIMIT 5|LIMIT 2|LIMIT 1, 3|LIMIT -1 OFFSET 1;")
        );

        let select = if distinct { "SELECT DISTINCT" } else { "select" };
        let head = format!("{select} {} {source} {filter} {group_by}", selected.join(", "));
        let having = if having.is_empty() { "1".into() } else { having };
        let sql = format!(
            "{head} {} {tail}",
            if having == "1" { String::new() } else { format!("HAVING {having}") }
        );
        let min_group = *[1, 1, 1, 1, 2, 3].choose(&mut self.0).unwrap();
        let plain = match min_group {
            1 => sql.clone(),
            _ => {
                let device = if self.1 { "owner" } else { "device" };
                format!(
                    "{head} HAVING COUNT(DISTINCT {device}) >= {min_group} AND ({having}) {tail}"
                )
            }
        };
        Query { sql, min_group, plain, unfiltered, columns: outputs.iter().map(|o| o.1).collect() }
    }

    fn aggregate(&mut self) -> (String, Match) {
        let (term, looseness) = self.term();
        let (call, closeness) = match self.0.random_range(0..if self.1 { 11 } else { 8 }) {
            8 => (
                self.pick(
                    "COUNT(DISTINCT owner)|SUM(extra)|AVG(clamp(n, 0, 2))|TOTAL(clamp(x, -1, 2.5))",
                )
                .into(),
                Match::Exact,
            ),
            9 => (
                format!(
                    "PERCENTILE({}, {})",
                    self.pick("n|x|u|extra"),
                    self.pick("0|5|33.3|50|95|100")
                ),
                Match::Rounded,
            ),
            10 => {
                // Away from zero, which no relative error could be held to.
                let call = self.pick("2 + CORR|1e3 + COVAR_POP|1e3 + COVAR_SAMP");
                (format!("{call}({})", self.pick("n, x|x, n|n, n|x, extra")), Match::Rounded)
            }
            0 => ("COUNT(*)".into(), Match::Exact),
            1 => (format!("count(DISTINCT {term})"), Match::Exact),
            2 => (format!("{}({term})", self.pick("MIN|MAX")), looseness),
            3 => (
                format!(
                    "{}(DISTINCT {})",
                    self.pick("SUM|AVG|TOTAL|MEDIAN"),
                    self.pick("n|x|big|Tariff")
                ),
                Match::Exact,
            ),
            4 => {
                let function =
                    self.pick("MEDIAN|VARIANCE|VAR_POP|VAR_SAMP|STDDEV|STDDEV_POP|STDDEV_SAMP");
                (format!("{function}({})", self.pick("n|x|u|big|x + n|x + 1e9")), Match::Rounded)
            }
            _ => (
                format!("{}({})", self.pick("SUM|SUM|AVG|TOTAL|COUNT"), self.scalar(2)),
                Match::Exact,
            ),
        };
        (call + &self.maybe(0.2, |g| format!(" FILTER (WHERE {})", g.scalar(1))), closeness)
    }

    /// A window over the final groups.
    fn window(&mut self, keys: &[(String, Match)]) -> String {
        let call = self.pick(
            "SUM(COUNT(*))|AVG(COUNT(n))|MAX(MIN(day))|row_number()|rank()|lag(COUNT(*), 1, 0)\
            |ntile(2)|COUNT(*) FILTER (WHERE COUNT(x) > 1)|last_value(MAX(x))",
        );
        let partition = keys.first().filter(|_| self.0.random_bool(0.3)).map(|key| key.0.clone());
        let partition = clause("PARTITION BY", partition.into_iter().collect());
        let order = keys.iter().map(|key| key.0.clone() + self.pick("|| DESC| NULLS LAST"));
        let order = clause("ORDER BY", order.collect());
        let frame = self.pick(
            "||ROWS 1 PRECEDING|ROWS BETWEEN 1 PRECEDING AND 1 + 1 FOLLOWING EXCLUDE CURRENT ROW\
            |GROUPS BETWEEN CURRENT ROW AND UNBOUNDED FOLLOWING EXCLUDE TIES",
        );
        format!("{call} OVER ({partition} {order} {frame})")
    }

    /// Something to group by or to compare.
    fn term(&mut self) -> (String, Match) {
        match self.0.random_range(0..4) {
            _ if self.1 && self.0.random_bool(0.1) => ("extra".into(), Match::Exact),
            0 => (self.pick(LOOSE_TERMS).into(), Match::Loose),
            1 => {
                let operand = self.scalar(2);
                let looseness =
                    if operand.contains("COLLATE") { Match::Loose } else { Match::Exact };
                (self.pick(EXACT_FORMS).replace('@', &operand), looseness)
            }
            _ => (self.pick(EXACT_TERMS).into(), Match::Exact),
        }
    }

    pub fn scalar(&mut self, depth: u32) -> String {
        self.expression(depth, &COLUMNS.split('|').map(str::to_owned).collect::<Vec<_>>())
    }

    fn expression(&mut self, depth: u32, operands: &[String]) -> String {
        let form = match self.0.random_range(if depth == 0 { 0..3 } else { 0..10 }) {
            0 => return self.pick(LITERALS).into(),
            1 | 2 => return operands.choose(&mut self.0).unwrap().clone(),
            3..=5 => format!(
                "@ {} @",
                OPERATORS.split(' ').collect::<Vec<_>>().choose(&mut self.0).unwrap()
            ),
            _ => self.pick(FORMS).into(),
        };
        let fill = |c: char| if c == '@' { self.expression(depth - 1, operands) } else { c.into() };
        form.chars().map(fill).collect()
    }

    fn maybe(&mut self, chance: f64, make: impl FnOnce(&mut Self) -> String) -> String {
        if self.0.random_bool(chance) { make(self) } else { String::new() }
    }

    pub fn pick(&mut self, choices: &'static str) -> &'static str {
        choices.split('|').collect::<Vec<_>>().choose(&mut self.0).unwrap()
    }
}

fn clause(keyword: &str, terms: Vec<String>) -> String {
    if terms.is_empty() { String::new() } else { format!("{keyword} {}", terms.join(", ")) }
}
