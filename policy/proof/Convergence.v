(** Why a network converges, after Daggitt and Griffin.

    No route can be extended for ever, so whatever a run began with dies out, and only routes that
    descend from the routers' own are left. Those are finitely many, and so each has a height: the
    number that are better. An edge leads upward. So once the tables are right below some height,
    one more round makes them right at that height too. *)

From Coq Require Import Bool List Lia PeanoNat Relations.
From Steadyd Require Import Promise Tables.
Import ListNotations.
Close Scope N_scope.

Lemma eventually_weaken (p q : nat -> Prop) : eventually p -> (forall t, p t -> q t) -> eventually q.
Proof. intros [start holds] implies. exists start. auto. Qed.

Lemma eventually_all n (p : nat -> nat -> Prop) :
  (forall i, i < n -> eventually (p i)) -> eventually (fun t => forall i, i < n -> p i t).
Proof.
  induction n as [|n IH]; intros each; [exists 0; lia|].
  destruct IH as [a earlier]; [auto|]. destruct (each n) as [b last]; [lia|].
  exists (a + b). intros t late i bound.
  destruct (Nat.eq_dec i n) as [->|]; [apply last|apply earlier]; lia.
Qed.

(** Next hops form no loop if something falls along them. *)
Lemma no_loop {A} (hop : relation nat) (uses : nat -> A -> Prop) (below : relation A) :
  (forall a b c, below a b -> below b c -> below a c) -> (forall a, ~ below a a) ->
  (forall i j, hop i j -> exists a, uses i a /\ forall b, uses j b -> below b a) ->
  forall i, ~ clos_trans _ hop i i.
Proof.
  intros transitive irreflexive falls.
  assert (chain : forall i j, clos_trans _ hop i j -> exists a, uses i a /\ forall b, uses j b -> below b a).
  { induction 1 as [|i j k _ (a & at_i & first) _ (b & at_j & second)]; eauto 6. }
  intros i (a & at_i & lower)%chain. apply (irreflexive a). auto.
Qed.

Section Network.
  Context {A : Type} (leb : A -> A -> bool) (preorder : total_preorder leb) (net : @network A).

  Notation choose := (choose leb net).
  Notation sent := (sent net).
  Notation sorted := (sorted leb).

  Lemma in_sent l table r' : In r' (sent l table) <->
    exists r, In r (select (sends net l) [] table) /\ extend net l r = Some r'.
  Proof.
    unfold Promise.sent. rewrite in_flat_map.
    split; intros (r & member & found); exists r; split; auto.
    - destruct (extend net l r); [destruct found as [->|[]]|destruct found]; reflexivity.
    - rewrite found. now left.
  Qed.

  Lemma in_choose i heard r : In r (choose i heard) ->
    In r (own net i) \/ exists l, l < links net /\ In r (heard l).
  Proof.
    unfold Promise.choose. rewrite in_sort, in_app_iff, in_flat_map.
    intros [|(l & bound%in_seq & member)]; [auto|right].
    exists l. destruct (receiver net l =? i); [split; [lia|auto]|destruct member].
  Qed.

  Lemma filter_choose p i a b : (forall l, l < links net -> filter p (a l) = filter p (b l)) ->
    filter p (choose i a) = filter p (choose i b).
  Proof.
    intros agree. unfold Promise.choose. rewrite !filter_sort, !filter_app, !filter_flat_map by assumption.
    do 2 f_equal. apply flat_map_same. intros l bound%in_seq.
    destruct (receiver net l =? i); [apply agree; lia|reflexivity].
  Qed.

  Lemma choose_same i a b : (forall l, l < links net -> a l = b l) -> choose i a = choose i b.
  Proof.
    intros agree. unfold Promise.choose. do 2 f_equal. apply flat_map_same. intros l bound%in_seq.
    rewrite agree by lia. reflexivity.
  Qed.

  (** All that is heard has been sent from tables with this property. *)
  Definition heard_from (p : nat -> list A -> Prop) (heard : nat -> list A) :=
    forall l, l < links net -> exists table, p (sender net l) table /\ heard l = sent l table.
  Definition everywhere (p : nat -> list A -> Prop) (tables : nat -> list A) :=
    forall i, i < routers net -> p i (tables i).

  Lemma one_round table heard (p q : nat -> list A -> Prop) : fair_run leb net table heard ->
    (forall news, heard_from p news -> everywhere q (fun i => choose i news)) ->
    eventually (fun t => everywhere p (table t)) -> eventually (fun t => everywhere q (table t)).
  Proof.
    intros [chooses_or_sleeps chooses_again old_news_dies] improves [start holds].
    assert (eventually (fun t => heard_from p (heard t))) as [fresh is_fresh].
    { apply eventually_all. intros l bound. eapply eventually_weaken; [exact (old_news_dies start l bound)|].
      intros t (s & late & ->). eexists. split; [|reflexivity].
      apply holds; [assumption|]. now apply ends_exist. }
    apply eventually_all. intros i bound. destruct (chooses_again fresh i bound) as (woke & late & chose).
    exists (S woke). induction 1 as [|t later IH].
    - rewrite chose. apply improves; auto.
    - destruct (chooses_or_sleeps t i bound) as [-> | ->]; [|assumption].
      apply improves; [apply is_fresh; lia|assumption].
  Qed.

  Lemma many_rounds table heard (p : nat -> nat -> list A -> Prop) : fair_run leb net table heard ->
    (forall k news, heard_from (p k) news -> everywhere (p (S k)) (fun i => choose i news)) ->
    eventually (fun t => everywhere (p 0) (table t)) ->
    forall k, eventually (fun t => everywhere (p k) (table t)).
  Proof. intros fair improves first. induction k; eauto using one_round. Qed.

  Definition messages (tables : nat -> list A) l := sent l (tables (sender net l)).

  (** All routers choose together, beginning with empty tables. *)
  Fixpoint in_step t : nat -> list A :=
    match t with 0 => fun _ => [] | S t => fun i => choose i (messages (in_step t)) end.

  Lemma always_choosing_is_fair table :
    (forall t i, i < routers net -> table (S t) i = choose i (messages (table t))) ->
    fair_run leb net table (fun t => messages (table t)).
  Proof.
    intros chooses. split; [auto|eauto|].
    intros start l _. exists start. intros t late. now exists t.
  Qed.

  Context (strict : every_step net (fun _ r r' => leb r' r = false)).

  Theorem strictness_keeps_loops_away : loop_free leb net (as_good_as_any leb).
  Proof.
    intros tables _.
    apply (no_loop _ (fun i => as_good_as_any leb (tables i)) (fun a b => leb b a = false)).
    - intros a b c ab bc. apply not_true_is_false. intros ca.
      rewrite (leb_trans leb preorder c a b) in bc; auto using leb_total. discriminate.
    - intros a. now rewrite leb_refl.
    - intros i j (l & r' & bound & _ & _ & (r & [member _]%in_select & extends)%in_sent & is_best).
      exists r'. split; [assumption|]. intros b best. apply not_true_is_false. intros ties.
      pose proof (strict l r r' bound extends) as worse. simpl in worse.
      rewrite (leb_trans leb preorder r' b r) in worse; auto. discriminate.
  Qed.

  (** ** Whatever a run began with dies out *)

  Context (age : A -> nat) (oldest : nat) (ages : every_step net (fun _ r r' => age r < age r' <= oldest)).

  Fixpoint generation k :=
    match k with
    | 0 => flat_map (own net) (seq 0 (routers net))
    | S k => flat_map (fun l => flat_map (fun r => match extend net l r with Some r' => [r'] | None => [] end)
                                  (generation k)) (seq 0 (links net))
    end.
  Definition descendants := flat_map generation (seq 0 (S oldest)).

  Lemma generation_age k : forall r, In r (generation k) -> k <= age r.
  Proof.
    induction k as [|k IH]; [lia|].
    intros r' (l & bound%in_seq & (r & earlier%IH & found)%in_flat_map)%in_flat_map.
    destruct (extend net l r) eqn:extends; [destruct found as [->|[]]|destruct found].
    apply ages in extends; lia.
  Qed.

  Lemma own_descends i r : i < routers net -> In r (own net i) -> In r descendants.
  Proof.
    intros bound member. apply in_flat_map. exists 0. rewrite in_seq. split; [lia|].
    apply in_flat_map. exists i. rewrite in_seq. split; [lia|assumption].
  Qed.

  Lemma extension_descends : every_step net (fun _ r r' => In r descendants -> In r' descendants).
  Proof.
    intros l r r' bound extends (k & _ & member)%in_flat_map.
    pose proof (generation_age k r member). pose proof (ages l r r' bound extends) as older. simpl in older.
    apply in_flat_map. exists (S k). rewrite in_seq. split; [lia|].
    apply in_flat_map. exists l. rewrite in_seq. split; [lia|].
    apply in_flat_map. exists r. rewrite extends. simpl. auto.
  Qed.

  Lemma chosen_from p news i r' : heard_from p news -> i < routers net -> In r' (choose i news) ->
    In r' descendants \/
    exists l table r, l < links net /\ p (sender net l) table /\ In r table /\ extend net l r = Some r'.
  Proof.
    intros heard bound [|(l & is_link & member)]%in_choose; [eauto using own_descends|right].
    destruct (heard l is_link) as (table & holds & is_sent). rewrite is_sent in member.
    apply in_sent in member as (r & [member _]%in_select & extends). now exists l, table, r.
  Qed.

  Definition clean table := sorted table /\ incl table descendants.

  Lemma stays_clean news : heard_from (fun _ => clean) news -> everywhere (fun _ => clean) (fun i => choose i news).
  Proof.
    intros heard i bound. split; [now apply sorted_sort|]. intros r' member.
    destruct (chosen_from _ _ _ _ heard bound member) as [|(l & table & r & is_link & [_ all] & held & extends)].
    - assumption.
    - apply (extension_descends l r); auto.
  Qed.

  Lemma becomes_clean table heard : fair_run leb net table heard ->
    eventually (fun t => everywhere (fun _ => clean) (table t)).
  Proof.
    intros fair.
    set (aged k (_ : nat) table :=
           k = 0 \/ sorted table /\ forall r, In r table -> In r descendants \/ k <= age r <= oldest).
    apply (eventually_weaken (fun t => everywhere (aged (S oldest)) (table t))).
    - apply (many_rounds table heard aged fair); [|exists 0; now left].
      intros k news is_heard i bound. right. split; [now apply sorted_sort|]. intros r' member.
      destruct (chosen_from _ _ _ _ is_heard bound member) as [|(l & old & r & is_link & was & held & extends)];
        [auto|].
      pose proof (ages l r r' is_link extends) as older. simpl in older.
      destruct was as [->|[_ was]]; [right; lia|].
      destruct (was r held); [left; now apply (extension_descends l r)|right; lia].
    - intros t all i bound. destruct (all i bound) as [|[is_sorted each]]; [discriminate|].
      split; [assumption|]. intros r [|]%each; [assumption|lia].
  Qed.

  (** ** The tables become right from the best route upward *)

  Definition height r := count (fun other => negb (leb r other)) descendants.
  Definition low k r := height r <? k.

  Lemma better_than_both a b other : leb a b = true -> negb (leb a other) = true -> negb (leb b other) = true.
  Proof.
    intros ab. destruct (leb b other) eqn:b_other; [|reflexivity].
    now rewrite (leb_trans leb preorder a b other).
  Qed.

  Lemma low_downward k a b : leb a b = true -> low k b = true -> low k a = true.
  Proof.
    unfold low. rewrite !Nat.ltb_lt. intros ab.
    enough (height a <= height b) by lia. apply count_grows. intros other. now apply better_than_both.
  Qed.

  Lemma edges_lead_upward : every_step net (fun _ r r' => In r descendants -> height r < height r').
  Proof.
    intros l r r' bound extends member. pose proof (strict l r r' bound extends) as worse. simpl in worse.
    apply count_grows_strictly with (w := r); [|assumption|now rewrite leb_refl|now rewrite worse].
    intros other. now apply better_than_both, leb_total.
  Qed.

  Lemma low_comes_from_lower k l table : l < links net -> clean table ->
    filter (low (S k)) (sent l table) = filter (low (S k)) (sent l (filter (low k) table)).
  Proof.
    intros bound [is_sorted descend].
    destruct (sorted_split leb preorder (low k) table (low_downward k) is_sorted) as (rest & split & high).
    rewrite split at 1. unfold Promise.sent. rewrite select_app, flat_map_app, filter_app.
    rewrite <- app_nil_r. f_equal. apply filter_none.
    intros r' (r & [member _]%in_select & found)%in_flat_map.
    destruct (extend net l r) eqn:extends; [destruct found as [->|[]]|destruct found].
    assert (height r < height r').
    { apply (edges_lead_upward l); auto. apply descend. rewrite split. apply in_or_app. auto. }
    apply high in member. unfold low in *. rewrite Nat.ltb_ge in *. lia.
  Qed.

  Lemma in_step_is_clean t : everywhere (fun _ => clean) (in_step t).
  Proof.
    induction t as [|t IH]; [split; [constructor|easy]|].
    apply stays_clean. intros l bound. eexists. split; [|reflexivity]. now apply IH, ends_exist.
  Qed.

  Definition final := in_step (S (length descendants)).

  Lemma reaches_final table heard : fair_run leb net table heard -> eventually (fun t => same net (table t) final).
  Proof.
    intros fair.
    set (right_below k i table := clean table /\ filter (low k) table = filter (low k) (in_step k i)).
    apply (eventually_weaken (fun t => everywhere (right_below (S (length descendants))) (table t))).
    - apply (many_rounds table heard right_below fair).
      + intros k news is_heard i bound. split.
        * apply stays_clean; [|assumption]. intros l (old & [is_clean _] & is_sent)%is_heard. eauto.
        * apply filter_choose. intros l is_link. destruct (is_heard l is_link) as (old & [is_clean agrees] & ->).
          unfold messages. rewrite low_comes_from_lower, agrees, <- low_comes_from_lower; auto.
          now apply in_step_is_clean, ends_exist.
      + apply (eventually_weaken _ _ (becomes_clean table heard fair)).
        intros t all i bound. split; [auto|]. now apply filter_none.
    - intros t all i bound. destruct (all i bound) as [_ agrees].
      assert (all_low : forall r, low (S (length descendants)) r = true).
      { intros r. apply Nat.ltb_lt, Nat.lt_succ_r, count_at_most. }
      now rewrite !filter_all in agrees.
  Qed.

  Theorem ageing_and_strictness_converge : converges leb net.
  Proof.
    exists final. split; [|split; [|exact reaches_final]].
    - destruct (reaches_final in_step _ (always_choosing_is_fair in_step (fun _ _ _ => eq_refl))) as [t settled].
      intros i bound. rewrite <- (settled (S t)) by auto. apply choose_same. intros l is_link.
      unfold messages. rewrite (settled t); [reflexivity|auto|now apply ends_exist].
    - intros other is_stable.
      destruct (reaches_final _ _ (always_choosing_is_fair (fun _ => other) (fun _ => is_stable))) as [t settled].
      now apply (settled t).
  Qed.
End Network.

Lemma finite_routes_age {A} (leb : A -> A -> bool) net : total_preorder leb ->
  finite_and_strictly_increasing leb net -> converges leb net.
Proof.
  intros preorder (strict & valid & all_valid).
  apply (ageing_and_strictness_converge leb preorder net strict
           (fun r => count (fun other => leb other r) valid) (length valid)).
  intros l r r' bound extends. split; [|apply count_at_most].
  pose proof (strict l r r' bound extends) as worse.
  apply count_grows_strictly with (w := r'); [|now apply (all_valid l r)|assumption|now apply leb_refl].
  intros other better. apply (leb_trans leb preorder _ r); auto using leb_total.
Qed.

Lemma paths_are_strict {A} (leb : A -> A -> bool) net :
  increasing_path_algebra leb net -> every_step net (fun _ r r' => leb r' r = false).
Proof.
  intros (antisymmetric & increasing & path & grows) l r r' bound extends.
  apply not_true_is_false. intros ties. destruct (grows l r r' bound extends) as [longer is_new].
  rewrite (antisymmetric r' r) in longer; [|assumption|now apply (increasing l)].
  apply is_new. rewrite longer. now left.
Qed.

Lemma paths_age {A} (leb : A -> A -> bool) net : total_preorder leb ->
  increasing_path_algebra leb net -> converges leb net.
Proof.
  intros preorder algebra. pose proof (paths_are_strict leb net algebra) as strict.
  destruct algebra as (_ & _ & path & grows). set (all := seq 0 (routers net)).
  apply (ageing_and_strictness_converge leb preorder net strict
           (fun r => count (fun i => existsb (Nat.eqb i) (path r)) all) (length all)).
  intros l r r' bound extends. split; [|apply count_at_most].
  destruct (grows l r r' bound extends) as [-> is_new].
  apply count_grows_strictly with (w := receiver net l); simpl.
  - intros i ->. apply orb_true_r.
  - apply in_seq. pose proof (ends_exist net l bound). lia.
  - apply not_true_is_false. now intros (i & member & <-%Nat.eqb_eq)%existsb_exists.
  - now rewrite Nat.eqb_refl.
Qed.

Theorem convergence : Convergence.
Proof.
  intros A leb net preorder [algebra|algebra]; split.
  - now apply finite_routes_age.
  - apply strictness_keeps_loops_away; [assumption|apply algebra].
  - now apply paths_age.
  - now apply strictness_keeps_loops_away, paths_are_strict.
Qed.
