(** The promise: every definition, and every statement that is proved. Nothing else needs to be
    read to judge them. Checked.v says that each statement has a proof, and Example.v uses them.
    All is about one prefix, while links and configuration stay as they are. *)

From Coq Require Import Bool List PeanoNat NArith Relations.
Import ListNotations.

(** * 1. Any network converges *)

Section Networks.
  (** [leb a b] says that [a] is at least as good as [b]. *)
  Context {route : Type} (leb : route -> route -> bool).

  Definition total_preorder :=
    (forall a b, leb a b = true \/ leb b a = true) /\
    (forall a b c, leb a b = true -> leb b c = true -> leb a c = true).

  (** Routers and links are numbered from 0, and a link goes one way. Whether a route is sent over
      a link may depend on the sender's better routes. So a link can carry the best route alone,
      or a Pareto set that is cut short, or one place of such a set. [None] is the invalid route. *)
  Record network := {
    routers : nat;
    own : nat -> list route;
    links : nat;
    sender : nat -> nat;
    receiver : nat -> nat;
    sends : nat -> list route -> route -> bool;
    extend : nat -> route -> option route;
    ends_exist : forall l, l < links -> sender l < routers /\ receiver l < routers }.

  Fixpoint insert r table :=
    match table with
    | other :: rest => if leb r other then r :: table else other :: insert r rest
    | [] => [r]
    end.
  Definition sort := fold_right insert [].

  Fixpoint select (keep : list route -> route -> bool) better table :=
    match table with
    | r :: rest => (if keep better r then [r] else []) ++ select keep (better ++ [r]) rest
    | [] => []
    end.

  Context (net : network).

  (** A router's table is all its routes, best first. This is what a link makes of its sender's. *)
  Definition sent l table :=
    flat_map (fun r => match extend net l r with Some r' => [r'] | None => [] end)
      (select (sends net l) [] table).

  (** The table of router [i], from what it has last heard over each link. *)
  Definition choose i (heard : nat -> list route) :=
    sort (own net i ++
          flat_map (fun l => if Nat.eqb (receiver net l) i then heard l else []) (seq 0 (links net))).

  Definition stable (tables : nat -> list route) := forall i, i < routers net ->
    tables i = choose i (fun l => sent l (tables (sender net l))).

  Definition eventually (holds : nat -> Prop) := exists start, forall t, start <= t -> holds t.

  (** Tables and what is heard may begin as anything. A router may sleep for any time. What it has
      heard may skip tables (loss), lag (delay), and return to earlier ones (duplicates, reordering).
      Only this is asked: each router chooses again and again, and old news dies out. *)
  Record fair_run (table heard : nat -> nat -> list route) : Prop := {
    chooses_or_sleeps : forall t i, i < routers net ->
      table (S t) i = choose i (heard t) \/ table (S t) i = table t i;
    chooses_again : forall start i, i < routers net ->
      exists t, start <= t /\ table (S t) i = choose i (heard t);
    old_news_dies : forall start l, l < links net -> eventually (fun t =>
      exists s, start <= s /\ heard t l = sent l (table s (sender net l))) }.

  Definition same (a b : nat -> list route) := forall i, i < routers net -> a i = b i.

  (** There is one stable state, and every fair run ends in it. *)
  Definition converges := exists final,
    stable final /\ (forall other, stable other -> same other final) /\
    forall table heard, fair_run table heard -> eventually (fun t => same (table t) final).

  (** With multipath, packets take every learned route that [is_used] in its receiver's table. *)
  Definition next_hop (is_used : list route -> route -> Prop) tables i j := exists l r,
    l < links net /\ receiver net l = i /\ sender net l = j /\
    In r (sent l (tables j)) /\ is_used (tables i) r.
  Definition loop_free is_used :=
    forall tables, stable tables -> forall i, ~ clos_trans _ (next_hop is_used tables) i i.
  Definition as_good_as_any table r := forall other, In other table -> leb r other = true.

  Definition every_step (holds : nat -> route -> route -> Prop) :=
    forall l r r', l < links net -> extend net l r = Some r' -> holds l r r'.

  Definition finite_and_strictly_increasing :=
    every_step (fun _ r r' => leb r' r = false) /\
    exists valid, every_step (fun _ _ r' => In r' valid).

  Definition increasing_path_algebra :=
    (forall a b, leb a b = true -> leb b a = true -> a = b) /\
    every_step (fun _ r r' => leb r r' = true) /\
    exists path : route -> list nat, every_step (fun l r r' =>
      path r' = receiver net l :: path r /\ ~ In (receiver net l) (path r)).
End Networks.

Definition Convergence := forall route (leb : route -> route -> bool) net,
  total_preorder leb ->
  finite_and_strictly_increasing leb net \/ increasing_path_algebra leb net ->
  converges leb net /\ loop_free leb net (as_good_as_any leb).

(** * 2. steadyd's algebra. A test, config/tests/tie, runs these definitions beside the Rust code. *)

Open Scope N_scope.

Inductive metric := Pref | Hops | Distance | Delay | Bandwidth | Reliability | Relation | Local.
Scheme Equality for metric.

Definition largest m :=
  match m with Hops | Local => 2^16 - 1 | Reliability => 2^20 - 1 | Relation => 3 | _ => 2^32 - 1 end.
Definition trivial m := match m with Bandwidth => 2^32 - 1 | Reliability => 1000000 | _ => 0 end.
Definition is_sum m := match m with Hops | Distance | Delay => true | _ => false end.

(** Less is better. *)
Definition cost m value :=
  match m with
  | Pref | Bandwidth | Reliability | Local => largest m - N.min value (largest m)
  | _ => N.min value (largest m)
  end.

(** What a link of this weight makes of a value. A sum that overflows is invalid. *)
Definition step m weight value :=
  match m with
  | Pref => Some (value - weight)
  | Bandwidth => Some (N.min value weight)
  | Reliability => Some (value * N.min weight 1000000 / 1000000)
  | Relation => Some (N.max value (N.min weight 2))
  | Local => Some weight
  | _ => let sum := value + N.max weight 1 in if sum <=? largest m then Some sum else None
  end.

(** ** Orders, and their checker. A longer list of parts is a nest of pairs. *)

Inductive order :=
  | Metric (m : metric) | Copy (m : metric) | Replace (m : metric)
  | Lex (a b : order) | Pareto (a b : order) | Scoped (exterior interior : order).
Inductive kind := Exterior | Interior.
Inductive effect := Extends | Copies | Replaces.

Fixpoint metrics o :=
  match o with
  | Metric m | Copy m | Replace m => [m]
  | Lex a b | Pareto a b | Scoped a b => metrics a ++ metrics b
  end.
Definition compares o m := existsb (metric_beq m) (metrics o).

Definition natural_effect k m :=
  match m, k with Hops, Interior | Local, Interior => Copies | Local, _ => Replaces | _, _ => Extends end.

Fixpoint effect_of o k m :=
  match o, k with
  | Metric _, _ => natural_effect k m
  | Copy m', _ => if metric_beq m m' then Copies else natural_effect k m
  | Replace m', _ => if metric_beq m m' then Replaces else natural_effect k m
  | Scoped a b, Exterior => if compares b m then Replaces else effect_of a k m
  | Scoped a b, Interior => if compares a m then Copies else effect_of b k m
  | (Lex a b | Pareto a b), _ => if compares a m then effect_of a k m else effect_of b k m
  end.

(** Whether an order is increasing, and whether strictly, on links with these effects. *)
Fixpoint infer (effects : metric -> effect) o :=
  match o with
  | Metric m | Copy m | Replace m =>
      match effects m with Replaces => (false, false) | Copies => (true, false) | Extends => (true, is_sum m) end
  | Lex a b | Scoped a b =>
      let '((up_a, strict_a), (up_b, strict_b)) := (infer effects a, infer effects b) in
      (strict_a || up_a && up_b, strict_a || up_a && strict_b)
  | Pareto a b =>
      let '((up_a, strict_a), (up_b, strict_b)) := (infer effects a, infer effects b) in
      (up_a && up_b, up_a && up_b && (strict_a || strict_b))
  end.
Definition is_increasing o k := fst (infer (effect_of o k) o).
Definition is_strict o k := snd (infer (effect_of o k) o).

Definition is_free m := match m with Pref | Hops => false | _ => true end.
Fixpoint in_grammar o :=
  let apart a b := in_grammar a && in_grammar b && negb (existsb (compares a) (metrics b)) in
  match o with
  | Metric _ => true
  | Copy m | Replace m => is_free m
  | Lex a b | Pareto a b => apart a b
  | Scoped a b => apart a b && forallb is_free (metrics b)
  end.

(** The order that routers use for the one that is written, if that is accepted. *)
Definition check o :=
  if in_grammar o && is_increasing o Exterior && is_increasing o Interior
  then Some (if is_strict o Exterior then o else Lex o (Metric Hops)) else None.

Definition allows_set_local o :=
  snd (infer (fun m => match m with Local => Replaces | _ => effect_of o Exterior m end) o).

(** ** Routes, and the choice among them *)

Inductive source := Own | Fallback | Neighbor (id : N).

(** [path] is the AS path as a flat list, where 0 stands before and after a set; its length in steps
    is [weight Hops]. [via] are the routers of this AS that it has passed, and [reach] is the
    distance of its next hop. *)
Record route := {
  weight : metric -> N; path : list N; via : list N; origin : N; med : option N;
  communities : list N; only_to_customer : option N; prepends : N;
  stale : bool; reach : N; from : source }.

Definition costs o r := map (fun m => cost m (weight r m)) (metrics o).
Definition interior_hops r := N.of_nat (length (via r)).
Definition below_order r :=
  [origin r; match med r with Some n => n | None => 0 end; N.min (interior_hops r) 255; reach r].
Definition key o r :=
  [match from r with Own => 0 | _ => 1 end; N.b2n (stale r)] ++ costs o r ++
  cost Hops (weight r Hops) :: below_order r ++
  map N.succ (path r) ++ [0; match from r with Neighbor id => N.succ id | _ => 0 end].

Fixpoint lex a b :=
  match a, b with
  | x :: a', y :: b' => match x ?= y with Eq => lex a' b' | other => other end
  | [], [] => Eq | [], _ => Lt | _, [] => Gt
  end.
Definition compare o a b := lex (key o a) (key o b).
Definition prefers o a b := match compare o a b with Gt => false | _ => true end.

(** Routes that tie can share traffic. *)
Definition tie_key o r := N.b2n (stale r) :: costs o r ++ below_order r.
Definition ties o a b := match lex (tie_key o a) (tie_key o b) with Eq => true | _ => false end.

(** The order alone, without tie-breaks. [None] if the two cannot be compared. *)
Fixpoint partial_compare o a b :=
  match o with
  | Metric m | Copy m | Replace m => Some (cost m (weight a m) ?= cost m (weight b m))
  | Lex x y | Scoped x y =>
      match partial_compare x a b with Some Eq => partial_compare y a b | other => other end
  | Pareto x y =>
      match partial_compare x a b, partial_compare y a b with
      | Some Eq, other | other, Some Eq => other
      | Some Lt, Some Lt => Some Lt | Some Gt, Some Gt => Some Gt | _, _ => None
      end
  end.

Definition is_own r := match from r with Neighbor _ => false | _ => true end.
Definition stands_beside o r better :=
  match partial_compare o better r with None => eqb (stale better) (stale r) | _ => false end.

(** What a router advertises: its best route, and up to [most] of a Pareto set. *)
Fixpoint kept o most so_far table :=
  match table with
  | r :: rest =>
      let more := if forallb (stands_beside o r) so_far then so_far ++ [r] else so_far in
      if is_own r || (most <=? length more)%nat then more else kept o most more rest
  | [] => so_far
  end.
Definition keeps o most better r :=
  (length (kept o most [] better) <? length (kept o most [] (better ++ [r])))%nat.

(** ** Policies. A condition is any function of the route. A named policy is written out. *)

Inductive action :=
  | LowerPref (n : N) | CapPref (n : N) | SetPref (n : N) | SetMed (n : N) | SetLocal (n : N)
  | Worsen (m : metric) (n : N) | Inflate (n : N)
  | AddCommunity (c : N) | RemoveCommunity (which : N -> bool) | Discard | SetNextHop | MakeFallback.
Inductive policy :=
  | Accept | Reject | Skip | Do (a : action) | Seq (p q : policy)
  | If (condition : route -> bool) (p q : policy).

Definition change r w p v d c x :=
  Build_route w p v (origin r) d c x (prepends r) (stale r) (reach r) (from r).
Definition set m n r :=
  change r (fun m' => if metric_beq m' m then n else weight r m') (path r) (via r) (med r) (communities r) (only_to_customer r).
Definition with_path p v r := change r (weight r) p v (med r) (communities r) (only_to_customer r).
Definition with_med d r := change r (weight r) (path r) (via r) d (communities r) (only_to_customer r).
Definition with_communities c r := change r (weight r) (path r) (via r) (med r) c (only_to_customer r).
Definition with_only_to_customer x r := change r (weight r) (path r) (via r) (med r) (communities r) x.

Definition has c r := existsb (N.eqb c) (communities r).
Definition add_if (wanted : bool) c r := if wanted then with_communities (c :: communities r) r else r.
Definition prepend asn times r :=
  set Hops (weight r Hops + times) (with_path (repeat asn (N.to_nat times) ++ path r) (via r) r).
Definition first_as r := match path r with 0 :: _ | [] => None | asn :: _ => Some asn end.
Definition longest_path := 32767.

Notation "'do' x <- a ; b" := (match a with Some x => b | None => None end)
  (at level 200, x name, right associativity).
Definition unless (refused : bool) (r : route) := if refused then None else Some r.

(** [filler] is the AS that [inflate] repeats. *)
Definition act filler a r :=
  match a with
  | LowerPref n => Some (set Pref (weight r Pref - n) r)
  | CapPref n => Some (set Pref (N.min (weight r Pref) n) r)
  | SetPref n => Some (set Pref n r)
  | SetMed n => Some (with_med (Some n) r)
  | SetLocal n => Some (set Local n r)
  | Worsen m n => do value <- step m n (weight r m); Some (set m value r)
  | Inflate n => unless (longest_path <? weight r Hops + n)
                   (match filler with Some asn => prepend asn n r | None => r end)
  | AddCommunity c => Some (add_if true c r)
  | RemoveCommunity which => Some (with_communities (filter (fun c => negb (which c)) (communities r)) r)
  | Discard | SetNextHop | MakeFallback => Some r
  end.

Inductive outcome := Undecided (r : route) | Decided (r : option route).
Fixpoint run filler p r :=
  match p with
  | Accept => Decided (Some r) | Reject => Decided None | Skip => Undecided r
  | Do a => match act filler a r with Some r' => Undecided r' | None => Decided None end
  | Seq p q => match run filler p r with Undecided r' => run filler q r' | decided => decided end
  | If condition p q => if condition r then run filler p r else run filler q r
  end.

(** Unless [local] is free, the policy can only lower it. *)
Definition apply (local_is_free : bool) filler p r :=
  do r' <- match run filler p r with Decided verdict => verdict | _ => None end;
  Some (if local_is_free then r' else set Local (N.min (weight r' Local) (weight r Local)) r').

(** What the loader allows toward or from a member. *)
Fixpoint allowed may_set_local p :=
  match p with
  | Do (SetPref _ | SetMed _ | SetNextHop | MakeFallback | Worsen (Pref | Hops | Relation | Local) _) => false
  | Do (SetLocal _) => may_set_local
  | Seq p q | If _ p q => allowed may_set_local p && allowed may_set_local q
  | _ => true
  end.
Fixpoint decides p :=
  match p with
  | Accept | Reject => true | Seq p q => decides p || decides q | If _ p q => decides p && decides q
  | _ => false
  end.

(** ** An edge between two members *)

(** What the other router is to this one. *)
Inductive role := NoRole | Customer | Peer | Provider.
Record side := { asn : N; id : N; role_of_other : role; heeds_stale : bool; drains : bool; rules : policy }.
Record edge := {
  near : side; far : side; link_weight : metric -> option N; link_reach : N;
  names_the_as : bool; takes_stale : bool; allow_own_as : nat; accept_as_set : bool }.

Definition kind_of e := if asn (near e) =? asn (far e) then Interior else Exterior.
Definition local_is_free o e := match kind_of e with Exterior => allows_set_local o | _ => false end.

(** With [asn = "domain"] the loader does not know the kind of edge. A router offers to take stale
    routes only if it heeds them. *)
Definition loads o e :=
  allowed false (rules (near e)) &&
  allowed (if names_the_as e then local_is_free o e else allows_set_local o) (rules (far e)) &&
  decides (rules (near e)) && decides (rules (far e)) && implb (takes_stale e) (heeds_stale (far e)).

Definition graceful_shutdown := 0xffff0000.
Definition llgr_stale := 0xffff0006.
Definition no_export := 0xffffff01.
Definition no_advertise := 0xffffff02.
Definition no_export_subconfed := 0xffffff03.

Definition leave_as (s : side) r :=
  let r := with_path (path r) [] (match path r with [] => r | _ => with_med None r end) in
  match only_to_customer r, role_of_other s with
  | Some _, (Peer | Provider) => None
  | None, (Customer | Peer) => Some (with_only_to_customer (Some (asn s)) r)
  | _, _ => Some r
  end.

Definition export e r :=
  let s := near e in
  let was_stale := stale r || heeds_stale s && has llgr_stale r in
  let barred := match kind_of e with
                | Interior => [no_advertise] | Exterior => [no_export; no_advertise; no_export_subconfed] end in
  do r <- unless (was_stale && negb (takes_stale e) || negb (is_own r) && existsb (fun c => has c r) barred) r;
  do r <- match kind_of e with
          | Interior => do r <- apply false (first_as r) (rules s) r; Some (with_path (path r) (id s :: via r) r)
          | Exterior => do r <- leave_as s r; do r <- apply false (Some (asn s)) (rules s) r;
                        Some (prepend (asn s) (1 + prepends r) r)
          end;
  (* A longer path fits no message. *)
  unless (longest_path <? weight r Hops) (add_if (drains s) graceful_shutdown (add_if was_stale llgr_stale r)).

Definition enter_as e r :=
  let cap n r := set Pref (N.min (weight r Pref) n) r in
  let marked := with_only_to_customer (Some (asn (near e))) r in
  match role_of_other (far e), only_to_customer r with
  | Customer, Some _ => None
  | Peer, Some other => unless (negb (other =? asn (near e))) (cap 90 r)
  | Peer, None => Some (cap 90 marked)
  | Provider, mark => Some (cap 80 (match mark with Some _ => r | None => marked end))
  | _, _ => Some r
  end.

(** A sum that the order compares grows by at least 1. *)
Definition cross_in o e m r :=
  let over before := match link_weight e m with
                     | Some w => step m w before
                     | None => if is_sum m && compares o m then step m 1 before else Some before
                     end in
  do value <- match effect_of o (kind_of e) m with
              | Copies => Some (weight r m) | Extends => over (weight r m) | Replaces => over (trivial m) end;
  Some (set m value r).
Definition cross_link o e r :=
  fold_left (fun r m => do r <- r; cross_in o e m r)
    [Distance; Delay; Bandwidth; Reliability; Relation; Local] (Some r).

(** A drained or stale route is a last resort. *)
Definition last_resort o r :=
  let worsen m f r := if compares o m then set m (f (weight r m)) r else r in
  worsen Distance (N.max (2^30)) (worsen Delay (N.max (2^30)) (worsen Bandwidth (N.min 1) (set Pref 0 r))).

Definition import o e r :=
  let s := far e in
  let came_stale := heeds_stale s && has llgr_stale r in
  let filler := first_as r in
  do r <- unless ((allow_own_as e <? count_occ N.eq_dec (path r) (asn s))%nat || existsb (N.eqb (id s)) (via r) ||
                  existsb (N.eqb 0) (path r) && negb (accept_as_set e)) r;
  do r <- match kind_of e with Interior => unless (255 <? interior_hops r) r | Exterior => enter_as e r end;
  do r <- cross_link o e r;
  do r <- apply (local_is_free o e) filler (rules s) r;
  let r := add_if (drains s) graceful_shutdown (add_if came_stale llgr_stale r) in
  let is_stale := heeds_stale s && has llgr_stale r in
  let r := if is_stale || has graceful_shutdown r then last_resort o r else r in
  Some (Build_route (weight r) (path r) (via r) (origin r) (med r) (communities r) (only_to_customer r)
          0 is_stale (link_reach e) (Neighbor (id (near e)))).

Definition cross o e r := do sent <- export e r; import o e sent.

(** * 3. It keeps the promise, under every order that the checker accepts *)

(** No policy that loads improves any metric, but [local] where that is free. *)
Definition Policies_are_increasing := forall may_set_local free filler p r r' m,
  allowed may_set_local p = true -> apply free filler p r = Some r' -> (m = Local -> free = false) ->
  cost m (weight r m) <= cost m (weight r' m).

Definition Edges_are_strictly_increasing := forall written o e r r',
  check written = Some o -> loads o e = true -> cross o e r = Some r' ->
  compare o r r' = Lt /\
  (partial_compare o r r' = Some Lt \/ kind_of e = Interior /\ partial_compare o r r' = Some Eq).

Definition of_members o (net : network) := forall l, (l < links net)%nat ->
  exists e, loads o e = true /\ forall r, extend net l r = cross o e r.

(** Whichever routes the routers send, and whatever routes enter. *)
Definition Members_converge := forall written o net,
  check written = Some o -> of_members o net -> converges (prefers o) net.

Definition ties_with_the_best o table r :=
  match table with best :: _ => is_own best = false /\ ties o best r = true | [] => False end.

(** A router sends what it keeps, or routes that tie with its best. Under most orders it may send any. *)
Definition allows_sending_all o := compares o Hops || is_strict o Interior.
Definition sends_safely o (net : network) :=
  allows_sending_all o = true \/
  forall l best others r, sends net l (best :: others) r = true ->
    ties o best r = true \/ exists most, keeps o most (best :: others) r = true.

Definition Members_form_no_loop := forall written o net,
  check written = Some o -> of_members o net -> sends_safely o net ->
  loop_free (prefers o) net (ties_with_the_best o).
