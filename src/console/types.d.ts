// The API's replies as the console reads them, and the console's own shared types. Only the type check uses this.

type Json = Record<string, any>;
type Child = Node | string | number | false | null | undefined | Child[];
type Query = Record<string, string | number | boolean | null | undefined>;
type Choice = [value: string, label: string];
type Role = "admin" | "operator" | "billing" | "viewer";

/** What a view is opened with. `signal` aborts when the user leaves it. */
interface Visit { id: string; query: URLSearchParams; signal: AbortSignal }
type View = (visit: Visit) => Promise<Child>;

interface Token { id: string; name?: string; role: Role; account?: string; created_at: string; revoked_at?: string }
type Refresh = () => Promise<void>;
interface Payment {
  kind: "topup" | "credit" | "adjustment"; id: string; amount: string; note?: string; day: string; reverses?: string;
  reversed_by?: string; invoice?: number;
}
interface Party { name: string; address: string[]; tax_id?: string }
interface Invoice {
  number: number; kind: string; account: string; month: string; currency: string; issued_on: string; due_on?: string;
  seller: Party; buyer: Party; subtotal: string; tax_name: string; tax_percent: string; tax: string; total: string;
  lines: { description: string; quantity: string; unit: string; unit_price: string; amount: string }[];
  credits?: number; replaces?: number; notes: string[];
}
interface Account {
  available?: string; credit_limit?: string; over_limit: boolean; suspension?: { note: string }; stored_bytes: number;
  budget?: { amount: string; thresholds: number[] }; invoicing: Json;
  id: string; name?: string; plan: string; timezone: string; currency: string; balance: string; stage: string;
  today: string; allow_private_networks: boolean; enforce_balance: boolean; low_balance?: string; quota?: Json;
  terms: { effective_day: string; plan: string; timezone: string }[];
}

interface Outage { first_reason: string; attempts: number; next_try_at?: string }
interface Output {
  outage?: Outage;
  state: string; bytes_sent: number; bitrate_kbps: number; dropped_frames: number; last_error?: string;
}
interface Target extends Output {
  name: string; url: string; key?: string; enabled: boolean; party: string; transcode?: Json;
  destination?: string; extra_codecs?: string[]; copy_audio?: boolean; audio?: number | string;
  republish_after_minutes?: number;
}
interface Health {
  video_codec?: string; width?: number; height?: number; frame_rate?: number; audio_codec?: string;
  bitrate_in_kbps: number; bitrate_out_kbps: number; ingest?: IngestLink;
}
interface IngestLink {
  protocol: string; round_trip_ms: number | null; loss_percent: number | null; dropped_packets: number | null;
  latency_ms: number | null;
}
interface Task {
  id: string; name?: string; account: string; source: Json; targets: Target[]; state: string; reason?: string;
  outage?: Outage; degraded: boolean; node?: string; region?: string; billable_seconds: number; start_at?: string; end_at?: string;
  on_air?: string; position?: { pass: number; index: number }; health?: Health; warnings: string[];
  recording?: Json; recorders: Record<string, Output>; snapshots?: Json; retry?: Json; silent_audio?: boolean;
  latency?: string;
  labels?: Record<string, string>; schedule?: string; created_at: string; version: number;
  alarms?: Json; raised_alarms: string[]; backup_level?: number; cue?: string;
  cues?: Pick<Cue, "id" | "name" | "source">[];
  playback?: Json; variants: Record<string, Output>;
  audience?: { viewers: number; peak_viewers: number; viewer_bytes: number; cdn_bytes: number };
}
interface Item {
  url?: string; folder?: string; recording?: string; latest_recording?: string; title?: string; in_seconds?: number;
  out_seconds?: number; seconds?: number;
}
type Entry = string | Item;
interface Showing {
  index: number; pass: number; url: string; title: string; on_air: boolean; start_at: string | null;
  duration_seconds: number | null;
}
interface Cue {
  id: string; name?: string; source: Json; start_at?: string; end_at?: string; state: string; last_error?: string;
  repeat?: { cron: string; timezone: string; duration_minutes: number }; turn_start_at?: string; turn_end_at?: string;
  warnings?: string[];
}
interface Area { x: number; y: number; width: number; height: number }
interface MixInput {
  name: string; source: Json; volume: number; mute: boolean; hidden: boolean; box?: Area; live: boolean;
  place: Area | null;
}
interface Guest { id: string; name: string; state: string; admitted: boolean; mute: boolean; asked_at: string | null }
interface Interval { state: string; start: string; end?: string; billable: boolean; reason?: string }
interface MediaFile { name: string; format: string; start: string; end: string; bytes: number; url: string; download_url: string }

interface LibraryFile {
  path: string; size: number; duration_seconds: number | null; format: Health | null; warnings: string[];
  has_picture: boolean; modified_at: string;
}
interface Conversion {
  id: string; path: string; output: string; format: Json; loudness_lufs: number; state: string; percent: number;
  error?: string; warnings: string[]; created_at: string;
}

interface NodeProcess {
  pid: number; role: string; version: string; tasks: string[]; outdated: boolean; isolated: boolean;
}
interface ServiceNode {
  id: string; state: "running" | "lost"; region: string; load: number; capacity: number; draining: boolean;
  started_at: string; heartbeat_at: string; processes: NodeProcess[];
}

interface Span { start: string; end: string }
interface UsagePoint extends Span { quantity: string }
interface Line extends Span {
  line_id: string; kind: string; corrects_day?: string; charge: string; task?: string; reason?: string;
  dimensions: Record<string, string>; quantity: string; unit: string; unit_price?: string; amount?: string;
  basis?: { meter: string; measured: string; windows?: Span[] };
}
interface Bill extends Span {
  account: string; day: string; status: string; currency: string; total: string; plan_version: string;
  lines: Line[]; estimates: Line[]; warnings: string[];
}
interface Summary {
  month?: string;
  total: string; currency: string; complete: boolean;
  charges: { charge: string; kind: string; quantity: string; unit: string; amount?: string }[];
  days: { day: string; total: string; charges: Record<string, string> }[];
}
