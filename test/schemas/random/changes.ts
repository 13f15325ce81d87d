/**
 * Random schemas, as the owners of a database might make and alter them. Three tables are mapped; all else is unknown
 * to the federation file. The generator does not mind whether a statement is valid: one that fails is skipped.
 */
export const mapped = ['t0', 't1', 't2']

export const fields = { id: 'int', n: 'int?', amount: 'numeric?', label: 'string?', parent: 'int?' }

export const someId = (random) => random.between(1, 12)

/** Types, each with values that a careless copy would change or could not store again. */
const awkward = {
  postgres: [
    ['numeric', ["'NaN'", '1.50', '1e40']],
    ['float8', ["'-0'", "'Infinity'", '0.1']],
    ['json', [`'{"b": 1,  "b": 2}'`, "'null'"]],
    ['int[]', ["'[2:3]={1,NULL}'", "'{}'"]],
    ['interval', ["'1 mon -2 days'", "'24 hours'"]],
    ['timestamptz', ["'-infinity'", "'0044-03-15 BC'"]],
    ['char(3)', ["'a'", "''"]],
    ['money', ['1.5']],
    ['tint', ["'red'", "''"]],
    ['bytea', ["'\\x00ff'"]],
  ],
  mysql: [
    ['bigint unsigned', ['18446744073709551615']],
    ['float', ['0.123456789']],
    ['date', ["'0000-00-00'", "'2023-00-09'"]],
    ["enum('a', 'b')", ["'a'", "'not a label'"]],
    ["set('a', 'b')", ["'b,a'", "''"]],
    ['varchar(4) character set cp932', ["x'8790'", "'a '"]],
    ['varchar(4) character set latin1', ["x'81e9'"]],
    ['json', [`'{"b": 1.0}'`, "json_array(date '2024-03-05')"]],
    ['time(2)', ["'-100:00:00.5'"]],
    ['bit(3)', ['5']],
    ['year', ['0']],
  ],
  sqlite: [
    ['', ['2.0', '2', "'2'", "x'00ff'", '-0.0']],
    ['text', ["cast(x'61ff' as text)", "'a' || char(0)"]],
    ['real', ['2', '9e999', "'x'"]],
    ['integer', ['9007199254740993', "''"]],
    ['datetime', ["julianday('2024-03-05')"]],
  ],
}

/** How each engine lets an owner store what its constraints would refuse. */
const unchecked = {
  postgres: (text) => [`set session_replication_role = replica`, text, 'reset session_replication_role'],
  mysql: (text) => [
    'set foreign_key_checks = 0 /*M! , check_constraint_checks = 0 */',
    text,
    'set foreign_key_checks = 1 /*M! , check_constraint_checks = 1 */',
  ],
  sqlite: (text) => [
    'pragma foreign_keys = off; pragma ignore_check_constraints = on',
    text,
    'pragma foreign_keys = on; pragma ignore_check_constraints = off',
  ],
}

export class Owner {
  /** By table, its columns that no entity maps. */
  extras = new Map()
  /** Statements that take earlier changes back, so that a schema does not only grow. */
  reversals = []
  /** The tables that a policy, a rule, a trigger or a child has ever made refuse or skip what plain SQL would do. */
  irregular = new Set()
  #names = 0

  constructor(
    readonly random,
    readonly family,
  ) {}

  name(prefix) {
    return `${prefix}${++this.#names}`
  }

  get action() {
    return this.random.pick(['cascade', 'cascade', 'set null', 'no action'])
  }

  get deferral() {
    return this.family !== 'mysql' && this.random.chance(0.3) ? ' deferrable initially deferred' : ''
  }

  reference(table) {
    return `references ${table} (id) on delete ${this.action} on update ${this.action}${this.deferral}`
  }

  creation() {
    const { random, family } = this
    const tables = mapped.flatMap((table, at) => {
      const label = family === 'postgres' && random.chance(0.3) ? 'tint' : 'varchar(8)'
      const check = random.chance(0.3) ? ' check (n <> 7)' : ''
      const key = random.chance(0.7) ? `, foreign key (parent) ${this.reference(mapped[random.between(0, at)])}` : ''
      const body = `(id int primary key, n int${check}, amount decimal(8, 2), label ${label}, parent int`
      if (family === 'mysql' && at === 2 && random.chance(0.3)) return `create table ${table} ${body}) engine = MyISAM`
      if (family !== 'postgres' || random.chance(0.75)) return `create table ${table} ${body}${key})`
      return [
        `create table ${table} ${body}${key}) partition by range (id)`,
        `create table ${table}_low partition of ${table} for values from (0) to (7)`,
        `create table ${table}_rest partition of ${table} default`,
      ]
    })
    return [
      ...(family === 'postgres' ? [`create domain tint as varchar(8) default 'grey'`] : []),
      'create table trail (what varchar(20), id int)',
      ...tables,
      ...random.times(24, 24, (at) => this.insert(mapped[at >> 3])),
      ...random.times(0, 4, () => this.alteration()).flat(),
    ]
  }

  insert(table) {
    const { random } = this
    const parent = random.chance(0.6) ? someId(random) : 'null'
    return `insert into ${table} (id, n, amount, parent) values (${someId(random)}, ${random.between(0, 30)}, 10, ${parent})`
  }

  /** A write of the source's own application. */
  write() {
    const { random, family } = this
    const table = random.pick(mapped)
    const row = `where id = ${someId(random)}`
    const extras = [...this.extras].flatMap(([table, columns]) => columns.map((column) => ({ table, ...column })))
    return random.weighted(
      [5, () => random.times(3, 8, () => this.insert(table))],
      [1, () => [`update ${table} set parent = ${someId(random)} ${row}`]],
      [1, () => unchecked[family](`update ${table} set ${random.pick(['n = 7', 'parent = 99'])} ${row}`)],
      [extras.length > 0 && 3, () => [this.fill(random.pick(extras))]],
    )
  }

  fill({ table, name, values }) {
    const verb = this.family === 'mysql' ? 'update ignore' : 'update'
    return `${verb} ${table} set ${name} = ${this.random.pick(values)} where id % 3 <> ${this.random.between(0, 2)}`
  }

  alteration() {
    const { random, family, reversals } = this
    if (random.chance(Math.min(reversals.length / 10, 0.7))) {
      return reversals.splice(random.between(0, reversals.length - 1), 1)[0]
    }
    const table = random.pick(mapped)
    const [change, reversal] = random.weighted(
      ...[...common, ...particular[family]].map(([weight, make]) => [weight, () => make(this, table)]),
    )
    if (reversal) reversals.push([reversal].flat())
    return [change].flat()
  }

  /** The statements that create and drop a row trigger. */
  trigger(table, moment, body) {
    const name = this.name('g')
    if (this.family !== 'postgres') {
      return [`create trigger ${name} ${moment} on ${table} for each row begin ${body}; end`, `drop trigger ${name}`]
    }
    const routine = `create function ${name}() returns trigger language plpgsql as $$ begin ${body}; return coalesce(new, old); end $$`
    const trigger = `create trigger ${name} ${moment} on ${table} for each row execute function ${name}()`
    return [[routine, trigger], `drop function ${name} cascade`]
  }
}

/** Each makes, for a table, a change and perhaps its reversal. */
const common = [
  [
    5,
    (owner, table) => {
      const [type, values] = owner.random.pick(awkward[owner.family])
      const column = { name: owner.name('x'), values }
      owner.extras.set(table, [...(owner.extras.get(table) ?? []).slice(-2), column])
      const added = [`alter table ${table} add ${column.name} ${type}`, owner.fill({ table, ...column })]
      return [added, `alter table ${table} drop column ${column.name}`]
    },
  ],
  [
    5,
    (owner, table) => {
      const name = owner.name('child')
      const key = owner.random.chance(0.85) ? 'primary key' : ''
      const created = `create table ${name} (id int ${key}, parent int, note int, foreign key (parent) ${owner.reference(table)})`
      return [[created, `insert into ${name} select id, id, n from ${table}`], `drop table ${name}`]
    },
  ],
  [
    1,
    (owner, table) => {
      const name = owner.name('twice')
      const kind = owner.family === 'sqlite' ? 'virtual' : 'stored'
      return [
        `alter table ${table} add ${name} int generated always as (n * 2) ${kind}`,
        `alter table ${table} drop column ${name}`,
      ]
    },
  ],
  [
    1,
    (owner, table) => {
      const name = owner.name('u')
      return [
        `create unique index ${name} on ${table} (n)`,
        `drop index ${name}${owner.family === 'mysql' ? ` on ${table}` : ''}`,
      ]
    },
  ],
  [
    1,
    (owner, table) => {
      const [verb, row] = owner.random.pick([
        ['insert', 'new'],
        ['update', 'new'],
        ['delete', 'old'],
      ])
      return owner.trigger(table, `after ${verb}`, `insert into trail values ('${verb} ${table}', ${row}.id)`)
    },
  ],
]

const scaleOf = ({ random }) => `decimal(8, ${random.between(1, 3)})`

function irregularly(make) {
  return (owner, table) => {
    owner.irregular.add(table)
    return make(owner, table)
  }
}

const particular = {
  postgres: [
    [2, (owner, table) => [`alter table ${table} alter amount type ${scaleOf(owner)}`]],
    [1, (owner, table) => [`alter table ${table} alter label type varchar(${owner.random.pick([8, 20])})`]],
    [1, (_, table) => [`alter table ${table} alter n set default 3`, `alter table ${table} alter n drop default`]],
    [1, () => ['alter domain tint drop default', `alter domain tint set default 'blue'`]],
    [1, (owner, table) => owner.trigger(table, 'before insert or update', 'new.label = upper(new.label)')],
    [
      1,
      irregularly((owner, table) =>
        owner.trigger(table, 'before update or delete', 'if old.id = 3 then return null; end if'),
      ),
    ],
    [
      2,
      (owner, table) => {
        const name = owner.name('k')
        const constraint = owner.random.pick([
          'check (n < 25) not valid',
          'unique (n) deferrable initially deferred',
          `foreign key (parent) ${owner.reference(owner.random.pick(mapped))} not valid`,
        ])
        return [
          `alter table ${table} add constraint ${name} ${constraint}`,
          `alter table ${table} drop constraint ${name}`,
        ]
      },
    ],
    [
      1,
      irregularly((owner, table) => {
        const name = owner.name('heir')
        const row = `insert into ${name} (id, n, axles) select 13, 1, 6 where not exists (select from ${table} where id = 13)`
        return [[`create table ${name} (axles int) inherits (${table})`, row], `drop table ${name}`]
      }),
    ],
    [
      1,
      irregularly((owner, table) => {
        const name = owner.name('r')
        const action = owner.random.pick([
          `also insert into trail values ('rule', old.id)`,
          `instead update ${table} set label = 'gone' where id = old.id`,
        ])
        return [`create rule ${name} as on delete to ${table} do ${action}`, `drop rule ${name} on ${table}`]
      }),
    ],
    [
      2,
      irregularly((owner, table) => {
        const policies = owner.random.pick([
          ['using (id <> 4)'],
          ['for select using (true)', 'for delete using (id > 3)', 'for insert with check (true)'],
          ['using (true)', 'as restrictive for update using (id > 3)'],
        ])
        const named = policies.map((policy) => [`${owner.name('p')} on ${table}`, policy])
        return [
          [
            ...named.map(([name, policy]) => `create policy ${name} ${policy}`),
            `alter table ${table} enable row level security`,
          ],
          [`alter table ${table} disable row level security`, ...named.map(([name]) => `drop policy ${name}`)],
        ]
      }),
    ],
  ],
  mysql: [
    [2, (owner, table) => [`alter table ${table} modify amount ${scaleOf(owner)}`]],
    [1, (owner, table) => [`alter table ${table} modify label varchar(${owner.random.pick([8, 20])})`]],
    [1, (_, table) => [`alter table ${table} alter n set default 3`, `alter table ${table} alter n set default null`]],
    [1, (owner, table) => owner.trigger(table, 'before update', 'set new.label = upper(new.label)')],
    [1, (_, table) => [`alter table ${table} engine = MyISAM`, `alter table ${table} engine = InnoDB`]],
    [
      1,
      (owner, table) => {
        const name = owner.name('k')
        const key = `foreign key (parent) ${owner.reference(owner.random.pick(mapped))}`
        return [
          unchecked.mysql(`alter table ${table} add constraint ${name} ${key}`),
          `alter table ${table} drop foreign key ${name}`,
        ]
      },
    ],
  ],
  sqlite: [
    [1, irregularly((owner, table) => owner.trigger(table, 'before delete', 'select raise(ignore) where old.id = 3'))],
    [
      1,
      (owner, table) =>
        owner.trigger(table, 'after insert', `update ${table} set label = upper(label) where id = new.id`),
    ],
    [
      2,
      (owner, table) => {
        const name = owner.name('link')
        const added = `alter table ${table} add ${name} int ${owner.reference(owner.random.pick(mapped))}`
        return [[added, `update ${table} set ${name} = parent`], `update ${table} set ${name} = null`]
      },
    ],
  ],
}
