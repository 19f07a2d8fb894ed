"""The page's style sheet. It is Python because the Docker image takes no other files."""

STYLE = """
* { box-sizing: border-box }
body { margin: 0; background: #f3f5f7; color: #1b2733; font: 14px/1.45 system-ui, sans-serif }
main { max-width: 1180px; margin: auto; padding: 16px }
h1 { margin: 0 0 4px; font-size: 22px; overflow-wrap: anywhere }
h2 { margin: 0 0 6px; font-size: 14px; overflow-wrap: anywhere }
p, ul { margin: 0; padding: 0; list-style: none }
a { color: #0a62a0 }
header { margin-bottom: 14px }
header p, section p, small, th, .tiles h2 { color: #586675 }
section { margin-bottom: 12px; padding: 12px 14px; background: #fff; border: 1px solid #dde2e7;
  border-radius: 8px }
section p { margin-top: 4px; font-size: 12px }
strong { font-size: 26px; line-height: 1.1 }
li small { display: inline-block; min-width: 64px }
#gone { position: sticky; top: 0; padding: 8px 16px; background: #1b2733; color: #fff;
  text-align: center }
.tiles, .columns { display: grid; column-gap: 12px }
.tiles { grid-template-columns: repeat(auto-fit, minmax(160px, 1fr)) }
.tiles h2 { font-weight: 500 }
.columns { grid-template-columns: minmax(0, 6fr) minmax(0, 5fr) }
@media (max-width: 800px) { .columns { grid-template-columns: minmax(0, 1fr) } }
.wide { overflow-x: auto }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums }
th { font-size: 12px; font-weight: 500 }
th, td { padding: 3px 6px; text-align: right; white-space: nowrap }
td { border-top: 1px solid #edf0f3 }
th:first-child, td:first-child { text-align: left; white-space: normal; overflow-wrap: anywhere }
td .chip { margin: 0 4px }

.present { --ink: #14663f; --wash: #dff3e8 }
.awaited { --ink: #66727f; --wash: #e9ecef }
.late, .left_out { --ink: #a35f00; --wash: #ffedc7 }
.lost { --ink: #c01c28; --wash: #fde1e1 }
.chip { padding: 1px 8px; border-radius: 9px; background: var(--wash); color: var(--ink);
  font-size: 12px; white-space: nowrap }

svg { display: block; width: 100%; font-size: 11px }
svg.key { display: inline; width: 10px; margin-right: 6px }
text { fill: #586675 }
text.light, text.dark { text-anchor: middle; font-size: 10px; font-weight: 600;
  pointer-events: none }
text.light { fill: #fff }
text.dark { fill: #1b2733 }
.line, .dots, .grid, .own, .cross, .users, .backhaul, .flag { fill: none; stroke-linecap: round;
  stroke-linejoin: round }
.line { stroke-width: 1.8 }
.dots { stroke-width: 5 }
.grid { stroke: #e4e8ec }
.own, .users { stroke: #3b4856 }
.cross { stroke: #b08968; stroke-width: .8 }
.backhaul { stroke: #0072b2; stroke-dasharray: 4 5 }
.role { fill: var(--wash, #e9ecef); stroke: var(--ink, #66727f) }
.flag { stroke: var(--ink); stroke-width: 3.5 }
.flag.late, .flag.left_out { stroke: #f0a000 }
.flag.awaited { stroke-width: 1; stroke-dasharray: 2 3 }
"""
